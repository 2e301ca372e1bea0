"""The choice of modes, on arrays alone. What needs the model is passed in as a function."""
