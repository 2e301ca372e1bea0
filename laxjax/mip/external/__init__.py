"""A `ModeProgram` as sparse matrices, for solvers and files outside JAX."""
