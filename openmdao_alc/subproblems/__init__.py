"""The subproblems and the master as OpenMDAO Problems."""
