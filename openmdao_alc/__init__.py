"""Augmented Lagrangian coordination for OpenMDAO."""
