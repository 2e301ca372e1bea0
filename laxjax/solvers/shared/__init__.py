"""ADMM for a batch whose instances have the same matrices, and so can share one factorisation."""
