"""Augmented Lagrangian coordination for OpenMDAO."""

from .comparison.compare import compare
from .comparison.comparison import Comparison
from .drivers.alc import ALCDriver
from .drivers.alternatives import (
    BLISS2000Driver,
    CollaborativeDriver,
    ConstraintMarginDriver,
    IDFDriver,
    PenaltyDecompositionDriver,
)
from .reporting.history import History, read_history
from .reporting.page import write_report
from .reporting.plots import plot_history

__version__ = "0.1.0"

__all__ = [
    "ALCDriver",
    "BLISS2000Driver",
    "CollaborativeDriver",
    "Comparison",
    "ConstraintMarginDriver",
    "History",
    "IDFDriver",
    "PenaltyDecompositionDriver",
    "compare",
    "plot_history",
    "read_history",
    "write_report",
]
