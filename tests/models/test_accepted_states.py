"""What a block returns depends on the points that were accepted, and on no rejected trial."""

import pickle

import numpy as np
import openmdao.api as om
import pytest
from models import zoo
from models.checks import assemble
from models.sketch import sketch

from openmdao_alc.evaluation.program import REMEMBERED_RUNS

pytestmark = pytest.mark.filterwarnings("ignore:.*one subproblem")


class Hysteresis(om.ImplicitComponent):
    """f^3 - f = a, which has three roots for |a| < 0.38, and one beyond."""

    calls = 0

    def setup(self):
        self.add_input("a")
        self.add_output("f", 1.0)
        self.declare_partials("f", "*")

    def apply_nonlinear(self, inputs, outputs, residuals):
        self.calls += 1
        residuals["f"] = outputs["f"] ** 3 - outputs["f"] - inputs["a"]

    def linearize(self, inputs, outputs, partials):
        partials["f", "f"], partials["f", "a"] = 3 * outputs["f"] ** 2 - 1, -1.0


def build():
    state = Hysteresis()
    solved = zoo.group(state, nonlinear_solver=zoo.newton(), linear_solver=om.DirectSolver())
    (block,) = assemble(sketch({"solved": solved}, "a")).decomposition.blocks
    return block.functions, state


def at(value):
    return np.array([value], float)


def test_a_rejected_trial_does_not_carry_a_solver_to_another_root():
    functions, _ = build()
    functions.accept(at(0))
    assert functions.values(at(-6)) == pytest.approx([-2])
    assert functions.computed()[1] == pytest.approx([1])
    assert functions.values(at(0)) == pytest.approx([1])
    functions.accept(at(-6))
    assert functions.values(at(0)) == pytest.approx([-1])


def test_a_recent_point_is_accepted_and_differentiated_without_a_new_solve():
    functions, state = build()
    functions.values(at(6))
    for trial in range(1, REMEMBERED_RUNS):
        functions.values(at(100 * trial))
    calls = state.calls
    functions.accept(at(6))
    assert state.calls == calls
    assert functions.jacobian(at(6))[0] == pytest.approx([1 / 11])
    assert state.calls <= calls + 2


def test_the_accepted_states_travel():
    functions, twin = build()[0], build()[0]
    functions.accept(at(-6))
    for trial in (6, 24):
        functions.values(at(trial))
    twin.import_states(pickle.loads(pickle.dumps(functions.export_states())))

    def go_on(block):
        found = [block.jacobian(at(6)), block.values(at(0.1))]
        block.accept(at(24))
        return [part.tobytes() for part in (*found, block.values(at(0.1)))]

    assert go_on(twin) == go_on(functions)
