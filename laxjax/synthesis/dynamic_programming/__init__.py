"""Dynamic programming over the paths of a discrete control, for problems with one or two states."""
