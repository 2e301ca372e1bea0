"""Solvers for the stage-structured program. They see arrays and projections, never a user's function."""
