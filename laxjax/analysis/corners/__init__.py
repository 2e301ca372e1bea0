"""Kinks and jumps that do not stay exact: those that the bounds rule out, and the rounding of the rest."""
