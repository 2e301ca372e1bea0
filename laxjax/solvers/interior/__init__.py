"""The interior-point method for one program."""
