"""Augmented Lagrangian coordination for OpenMDAO."""

from .drivers.alc import ALCDriver
from .reporting.history import History, read_history

__version__ = "0.1.0"

__all__ = ["ALCDriver", "History", "read_history"]
