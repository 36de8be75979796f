"""SLSQP's claim of success, which rests on the model's own scaling, put to a test."""

from __future__ import annotations

import warnings

from ..coordination.data.structure import Array
from ..drivers.alternatives import IDFDriver
from .architectures import partition_options
from .subject import Subject, Verdict

_BETTER = 1e-3
"""The share of the objective by which a claim has to be beaten. An objective that ends near zero
counts as this share of its fall from the model's start."""
_TOL, _STEPS = 1e-4, 30


def refute(subject: Subject, design: Array, claimed: Verdict) -> str | None:
    """Say so if a descent from `design` reaches a proved optimum that is better."""
    try:
        problem = subject.fresh()
        options = partition_options(problem.driver)
        problem.driver = IDFDriver(tol=_TOL, maxiter=_STEPS, disp=False, **options)
        subject.prepare(problem, design)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if not problem.run_driver().success:
                    return None
            found = subject.judge(problem, subject.design_of(problem)).objective
        finally:
            problem.cleanup()
    except (Exception, SystemExit):  # a model that cannot be split leaves the claim as it is
        return None
    size = max(abs(found), _BETTER * abs(subject.first.objective - found))
    if not subject.sign * (claimed.objective - found) > _BETTER * size:
        return None
    return (
        f"SLSQP claims success, but a descent from its design reaches {found:.6g}. "
        "Give the design variables, objective and constraints a 'ref'."
    )
