"""Evaluating and optimizing one subproblem, in whichever process it lives."""
