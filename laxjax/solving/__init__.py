"""From a problem to its solution: the outer loops around the convex solver, and the entry points."""
