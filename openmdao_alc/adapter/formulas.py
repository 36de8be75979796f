"""OpenMDAO's own components, of which more is known than of the user's."""

from __future__ import annotations

import openmdao.api as om
from openmdao.core.system import System

_FORMULAS = (om.ExecComp, om.AddSubtractComp, om.MuxComp)
_SELF_CONTAINED = (
    *_FORMULAS,
    *(om.CrossProductComp, om.DotProductComp, om.EQConstraintComp, om.KSComp),
    *(om.MatrixVectorProductComp, om.VectorMagnitudeComp, om.SplineComp),
    om.MetaModelStructuredComp,
)


def is_formula(component: System) -> bool:
    """Tell whether it returns whatever it is given, as a mesher or a time march may not."""
    return type(component) in _FORMULAS or bool(getattr(component, "stands_for_formulas", False))


def is_self_contained(component: System) -> bool:
    """Tell whether a component is sure to make no collective call."""
    return type(component) in _SELF_CONTAINED and not (
        component._has_approx or component.options["run_root_only"]
    )
