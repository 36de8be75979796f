"""Finite differences whose step is too short to move the function at all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..coordination.data.structure import WIDEST_SPAN, Array, EvaluationError

_ROUNDING = 4 * float(np.finfo(float).eps)
_LONGER = 1e3
_SHARE_OF_SPAN = 1e-5


def above_roundoff(
    slopes: Array, values: Array, step: float, span: float, difference: Callable[[float], Array]
) -> Array:
    """Return one variable's `slopes`, from a longer step if `step` hardly changed any of `values`.

    A modulus that starts at 1 Pa would otherwise seem to have no effect. `span` is the distance
    between the variable's bounds, and `difference` gives the slopes for another step.
    """
    noise = _ROUNDING * abs(values) / step
    if not noise.any() or (abs(slopes) > _LONGER * noise).any():
        return slopes
    vouched = _SHARE_OF_SPAN * span if span < WIDEST_SPAN else 0.0
    try:
        longer = difference(min(max(_LONGER * step, vouched), span / 4))
    except EvaluationError:
        return slopes
    # What differs by more than rounding comes from curvature or a kink along the longer step.
    return np.where(abs(longer - slopes) <= noise, longer, slopes)
