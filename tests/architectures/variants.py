"""Every architecture, as a driver and as a method, and small problems that reach their corners."""

from functools import partial

import numpy as np
import openmdao.api as om
from coordination.plain import block, decompose

from openmdao_alc import (
    ALCDriver,
    BLISS2000Driver,
    CollaborativeDriver,
    ConstraintMarginDriver,
    IDFDriver,
    PenaltyDecompositionDriver,
)

ALC = {
    f"{name} {method}".strip(): partial(ALCDriver, method=method, **form)
    for name, form in [
        ("", {}),
        ("distributed", {"coordination": "distributed"}),
        ("relaxed", {"linking": "relaxed"}),
    ]
    for method in ("alternating", "inexact", "exact")
}
OTHERS = {
    "idf": IDFDriver,
    "collaborative": CollaborativeDriver,
    "inexact penalty": PenaltyDecompositionDriver,
    "exact penalty": partial(PenaltyDecompositionDriver, exact=True),
    "constraint margin": ConstraintMarginDriver,
    "bliss 2000": BLISS2000Driver,
}
DQA = {
    "dqa": partial(ALCDriver, method="dqa"),
    "tdqa": partial(ALCDriver, method="tdqa"),
    "distributed tdqa": partial(ALCDriver, method="tdqa", coordination="distributed"),
    "relaxed tdqa": partial(ALCDriver, method="tdqa", linking="relaxed"),
}
DRIVERS = ALC | DQA | OTHERS
DISTINCT = ["alternating", "distributed alternating", "relaxed inexact", "dqa", *OTHERS]
"""Between them, these run all the code."""


def run(prob, name, recorder=None, **options):
    prob.driver = DRIVERS[name](**{"disp": False} | options)
    if recorder:
        prob.driver.add_recorder(om.SqliteRecorder(recorder))
    return prob.run_driver()


def method_and_tol(name):
    driver = DRIVERS[name]()
    return driver._method()[1], driver.options["tol"]


def bowl(name, centre, links, copies, respond, **bounds):
    """A block that minimizes |z - centre|^2 from z = 1, with the links `respond(z)`."""

    def function(z):
        return (z - centre) @ (z - centre), respond(z)

    return block(name, function, np.ones(len(centre)), links=links, copies=copies, **bounds)


def corners():
    """A shared y0, a coupling y1, support variables y2 and y3, and y4, which no block has.

    Rows: an active two-sided one with two links of one block, an inactive one, and an equality.
    The master has a cost of its own, and an active bound on a computed link.
    """
    blocks = [
        bowl(
            "a", np.array([2.0, 3.0]), [0, 1, 2], [0, -1, -1], lambda z: [z[0], sum(z), z[1] ** 2]
        ),
        bowl("b", np.array([4.0, 1.0, 3.0]), [0, 1, 3], [0, 1, -1], lambda z: [*z[:2], 2 * z[2]]),
    ]
    rows = [[1, 0, 1, 1, 1], [0, 1, 0, 1, 0], [1, 0, 0, 0, -2]]
    upper = [np.inf, np.inf, np.inf, 3.0, np.inf]
    cost = [0.0, 0.3, 0.0, -0.2, 0.5]
    return decompose(blocks, rows, [1.0, -np.inf, -1.0], [6.5, 50.0, -1.0], upper=upper, cost=cost)


def chain(count):
    """Each block shares one variable with the next."""
    blocks = [
        bowl(f"b{j}", np.array([j + 1.0, j + 3.0]), [j, j + 1], [0, 1], lambda z: z)
        for j in range(count)
    ]
    return decompose(blocks)


def alone():
    return decompose([block("only", lambda z: (z @ z + 1, 2 - z.sum()), [3.0, 1.0])])
