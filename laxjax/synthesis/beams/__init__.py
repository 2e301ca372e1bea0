"""Guides a beam search by the model's own cost and constraints."""
