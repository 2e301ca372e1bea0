"""The loops that expand a stage again and again, for what one quadratic program does not describe."""
