"""The parts of `sweep.py`. Each has `FAMILIES`, by name, and a `run` that counts its wrong results."""
