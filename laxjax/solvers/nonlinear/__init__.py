"""The loop that expands a stage again and again, for what one quadratic program does not describe."""
