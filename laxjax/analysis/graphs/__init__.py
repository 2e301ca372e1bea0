"""The user's functions as graphs, which compare by value and can be run again."""
