"""Ways to propose sequences of modes with no further solve."""
