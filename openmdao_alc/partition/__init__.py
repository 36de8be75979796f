"""From a model's graph to subproblems, links and linking functions, all as plain data."""
