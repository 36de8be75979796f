"""Benchmark problems, as ordinary OpenMDAO models in raw SI units with no scaling.

Each module has a ``build()`` that returns a Problem which is set up and holds its start, and the
problem's optima. Give the Problem a driver and call ``run_driver()``.
"""

from . import allocation, drivetrain, geometric, sellar, speed_reducer, three_beams
from .discipline import count_evaluations

__all__ = [
    "allocation",
    "count_evaluations",
    "drivetrain",
    "geometric",
    "sellar",
    "speed_reducer",
    "three_beams",
]
