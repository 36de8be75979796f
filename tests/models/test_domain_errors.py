"""Python's own errors of arithmetic: a failed point if the point is at fault, and else an error."""

import math

import numpy as np
import openmdao.api as om
import pytest
from models.checks import assemble, optimize
from models.sketch import sketch
from scipy.interpolate import RegularGridInterpolator

from openmdao_alc.coordination.data.structure import EvaluationError

pytestmark = pytest.mark.filterwarnings("ignore:.*one subproblem")
TABLE = RegularGridInterpolator([[0.0, 3.0]], [0.0, 1.0])


class Plain(om.ExplicitComponent):
    """A function of one Python float, with its `slope` or else by differences."""

    def __init__(self, function, slope=None, source="a", result="f"):
        super().__init__()
        self.function, self.slope, self.names = function, slope, (result, source)
        self.add_input(source)
        self.add_output(result)

    def setup_partials(self):
        self.declare_partials(*self.names, method="exact" if self.slope else "fd")

    def compute(self, inputs, outputs):
        outputs[self.names[0]] = self.function(inputs[self.names[1]].item())

    def compute_partials(self, inputs, partials):
        if self.slope:
            partials[self.names] = self.slope(inputs[self.names[1]].item())


def functions_of(component):
    (block,) = assemble(sketch({"plain": component}, "a")).decomposition.blocks
    block.functions.values(block.start)
    return block.functions


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (math.sqrt, ValueError),
        (lambda a: TABLE([a]), ValueError),
        (lambda a: 1 / (a + 2), ZeroDivisionError),
        (lambda a: 1e200 ** (-a), OverflowError),
        (lambda a: np.linalg.inv([[a + 2]])[0], np.linalg.LinAlgError),
    ],
)
def test_an_error_that_belongs_to_a_trial_point_fails_that_point(function, kind):
    functions = functions_of(Plain(function))
    with pytest.raises(EvaluationError, match=kind.__name__) as caught:
        functions.values(np.array([-2.0]))
    assert type(caught.value.__cause__) is kind
    assert functions.values(np.array([1.5])) == pytest.approx(function(1.5))


def test_a_probe_ahead_of_the_first_run_is_not_the_start():
    (block,) = assemble(sketch({"plain": Plain(math.sqrt)}, "a")).decomposition.blocks
    with pytest.raises(EvaluationError, match="ValueError"):
        block.functions.trial(np.array([-2.0]))


def test_an_error_that_persists_arrives_with_its_traceback():
    def licence_lost(a):
        raise ValueError("no licence")

    functions = functions_of(component := Plain(math.sqrt))
    component.function = licence_lost
    with pytest.raises(ValueError, match="no licence") as caught:
        functions.values(np.array([2.0]))
    assert "licence_lost" in [entry.name for entry in caught.traceback]


def test_an_error_in_the_partials_fails_any_point_but_the_start():
    functions = functions_of(Plain(math.sqrt, lambda a: 0.5 / math.sqrt(a)))
    with pytest.raises(EvaluationError, match="ZeroDivisionError"):
        functions.jacobian(np.zeros(1))
    functions = functions_of(Plain(math.sqrt, lambda a: 0.5 / (a - 1)))
    with pytest.raises(ZeroDivisionError):
        functions.jacobian(np.ones(1))


def test_a_difference_goes_the_other_way_at_the_end_of_a_table():
    functions = functions_of(Plain(lambda a: TABLE([a])))
    assert functions.jacobian(np.array([3.0]))[0] == pytest.approx([1 / 3], rel=1e-6)


def test_the_copy_of_a_positive_coupling_may_overshoot_zero():
    systems = {
        "A": ["area = x**2 + 0.01", "fa = (x - 1)**2"],
        "B.root": Plain(math.sqrt, source="area", result="side"),
        "B.cost": "fb = (y - 2)**2 + 4 * side",
        "sum": "f = fa + fb",
    }
    assert optimize(sketch(systems, "xy")) == pytest.approx(1.349509, rel=1e-5)
