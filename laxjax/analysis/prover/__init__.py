"""Proofs of sparsity, degree, convexity and smoothness, read from a traced function."""

from .facts import Facts, analyse

__all__ = ["Facts", "analyse"]
