"""The first-order solvers' method: sequential quadratic programming."""
