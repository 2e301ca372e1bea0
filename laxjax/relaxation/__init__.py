"""The stage of the vertex-weight problem, and its expansion into a quadratic program."""
