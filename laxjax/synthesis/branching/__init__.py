"""Branch and bound on the modes. A node is a mask of the modes that each simplex may take on each step."""
