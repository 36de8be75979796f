"""Rescale a constraint that has been declared."""

from __future__ import annotations

import numpy as np
from openmdao.core.system import System

from ..coordination.data.structure import Array
from .goals import _NO_BOUND, _STORES_SCALED


def set_constraint_ref(system: System, name: str, ref: Array) -> None:
    """Give a `ref` to a constraint that has no ``ref0`` or ``adder``.

    Before OpenMDAO 3.44, ``set_constraint_options`` refuses bounds that are arrays.
    """
    if not _STORES_SCALED:
        system.set_constraint_options(name, ref=ref)
        return
    is_static = system._static_mode and system._static_responses
    meta = (system._static_responses if is_static else system._responses)[name]
    change = 1 / (ref * (1.0 if meta["scaler"] is None else meta["scaler"]))
    for side in ("lower", "upper", "equals"):
        if (bound := meta[side]) is not None:
            meta[side] = np.where(np.abs(bound) < _NO_BOUND, bound * change, bound)
    meta.update(ref=ref, scaler=1 / ref, total_scaler=1 / ref)
