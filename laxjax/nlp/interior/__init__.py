"""The default solver's method: a filter interior-point method."""
