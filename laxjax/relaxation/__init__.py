"""From a model to the vertex-weight problem: its structure, its vertices and its discretisation."""
