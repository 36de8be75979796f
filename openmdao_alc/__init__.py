"""Augmented Lagrangian coordination for OpenMDAO."""

from .drivers.alc import ALCDriver
from .reporting.history import History, read_history

__all__ = ["ALCDriver", "History", "read_history"]
