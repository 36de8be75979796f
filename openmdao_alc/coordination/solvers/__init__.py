"""Quadratic programs, and the libraries that solve them."""
