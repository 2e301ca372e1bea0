"""Solves for the continuous controls with the modes fixed."""
