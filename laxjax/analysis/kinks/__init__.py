"""Keeps piecewise-affine functions exact: by cells of one control, by epigraphs, or by discrete choices."""
