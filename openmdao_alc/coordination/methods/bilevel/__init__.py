"""The methods of the paper's section 6: a master over the subproblems' optimal values."""
