"""Column generation for curved control sets: pricing, the exchange of vertices, and its loop."""
