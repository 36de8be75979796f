"""What can be compared: the architectures that have a name, and the user's own drivers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

import openmdao.api as om
from openmdao.core.driver import Driver

from ..drivers.alc import ALCDriver
from ..drivers.alternatives import (
    BLISS2000Driver,
    CollaborativeDriver,
    ConstraintMarginDriver,
    IDFDriver,
    PenaltyDecompositionDriver,
)
from ..drivers.base import DecompositionDriver

Architecture: TypeAlias = str | Driver | Callable[[], Driver]
Architectures: TypeAlias = Iterable[Architecture] | Mapping[str, Architecture]
DriverFor = Callable[[om.Problem], Driver]
"""Makes a new driver for a Problem that still has the one it was built with."""

OWN = "own"
_ALC_ALONE = partial(ALCDriver, joint_steps=False)
"""With joint steps, a row that is called ALC could be IDF's work."""
_SWEEPING = partial(_ALC_ALONE, maxiter=2000)
"""These converge linearly, and around a sizing loop slowly. One that stalls ends by itself."""
_DECOMPOSED: dict[str, Callable[..., Driver]] = {
    "IDF": IDFDriver,
    "ALC": _ALC_ALONE,
    "ALC-alternating": partial(_SWEEPING, method="alternating"),
    "ALC-inexact": partial(_SWEEPING, method="inexact"),
    "ALC-exact": partial(_SWEEPING, method="exact"),
    "ALC-distributed": partial(_SWEEPING, coordination="distributed"),
    "ALC-relaxed": partial(_SWEEPING, linking="relaxed"),
    "DQA": partial(_SWEEPING, method="dqa"),
    "TDQA": partial(_SWEEPING, method="tdqa"),
    "CO": CollaborativeDriver,
    "PD": partial(PenaltyDecompositionDriver, exact=False),
    "PD-exact": partial(PenaltyDecompositionDriver, exact=True),
    "CM": ConstraintMarginDriver,
    "BLISS-2000": BLISS2000Driver,
}
NAMES = ("MDF", *_DECOMPOSED, OWN)
DEFAULT = ("MDF", "IDF", "ALC", "ALC-alternating", "ALC-distributed", "CO", "PD", "PD-exact", "CM")


def partition_options(driver: Driver) -> dict[str, Any]:
    """Return what the user has told `driver` about splitting the model."""
    return driver._partition_options() if isinstance(driver, DecompositionDriver) else {}


def mdf(problem: om.Problem) -> Driver:
    """Return the optimizer of the whole model."""
    return om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8, maxiter=1000, disp=False)


def resolve(architectures: Architectures | None) -> dict[str, DriverFor]:
    """Return a maker of drivers for each label, or refuse what is no architecture."""
    if architectures is None:
        architectures = DEFAULT
    if isinstance(architectures, str | Driver) or callable(architectures):
        architectures = [architectures]
    if isinstance(architectures, Mapping):
        labelled = [(str(label), given) for label, given in architectures.items()]
    else:
        labelled = [(_label(given), given) for given in architectures]
    makers = {}
    for label, given in labelled:
        if label in makers:
            raise ValueError(
                f"Two architectures are called '{label}'. Give a dict, {{label: architecture}}."
            )
        makers[label] = _maker(label, given)
    if not makers:
        raise ValueError(f"There is no architecture to compare. Choose from {', '.join(NAMES)}.")
    return makers


def _label(given: Architecture) -> str:
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _maker(label: str, given: Architecture) -> DriverFor:
    if isinstance(given, Driver):
        _copy(label, given)
        return lambda problem: _copy(label, given)
    if callable(given):
        return lambda problem: given()
    if not isinstance(given, str):
        raise TypeError(
            f"Architecture '{label}' is {given!r}. Give a name, a Driver, or a function that "
            "returns a new Driver."
        )
    if given == OWN:
        return lambda problem: problem.driver
    if given == "MDF":
        return mdf
    if given not in _DECOMPOSED:
        raise ValueError(f"There is no architecture '{given}'. There are {', '.join(NAMES)}.")
    return lambda problem: _DECOMPOSED[given](disp=False, **partition_options(problem.driver))


def _copy(label: str, driver: Driver) -> Driver:
    remedy = "Give a function that returns a new one."
    if driver.result.exit_status != "NOT_RUN":
        raise ValueError(f"The driver of '{label}' has been run already. {remedy}")
    try:
        twin = copy.deepcopy(driver)
    except Exception as error:
        raise ValueError(f"The driver of '{label}' cannot be copied ({error}). {remedy}") from None
    twin.result = type(driver.result)(twin)  # which refers to its driver weakly
    return twin
