"""Steps that move all subproblems together."""
