"""The default method: the paper's subproblems, under a master that knows their curvature."""
