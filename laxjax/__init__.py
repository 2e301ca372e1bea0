"""Optimal control with nonconvex controls, by the generalized Lax formula."""
