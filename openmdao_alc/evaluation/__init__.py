"""Runs and differentiates one part of the model, in place."""
