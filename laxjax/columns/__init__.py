"""Column generation for curved and large control sets: pricing, the exchange of vertices, and its loop."""
