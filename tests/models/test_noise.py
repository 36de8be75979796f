"""Default difference steps follow the measured noise, and cost a smooth function nothing."""

import pickle

import numpy as np
import openmdao.api as om
import pytest
from models.checks import assemble
from models.sketch import sketch

pytestmark = pytest.mark.filterwarnings("ignore:.*one subproblem")


def exact(a, b):
    return 1 / a + 4 / b + a * b


def slopes(a, b):
    return np.array([b - 1 / a**2, a - 4 / b**2])


class Code(om.ExplicitComponent):
    def __init__(self, function, **differences):
        super().__init__()
        self.function, self.differences, self.points = function, differences, []

    def setup(self):
        self.add_input("a")
        self.add_input("b")
        self.add_output("f")
        self.declare_partials("*", "*", method="fd", **self.differences)

    def compute(self, inputs, outputs):
        self.points.append((inputs["a"].item(), inputs["b"].item()))
        outputs["f"] = self.function(*self.points[-1])


def functions_of(code, lower=0.2):
    limits = {"lower": lower, "upper": 5.0}
    (block,) = assemble(sketch({"code": code}, {"a": limits, "b": limits})).decomposition.blocks
    return block.functions


def printed(digits):
    return lambda a, b: float(f"{exact(a, b):.{digits}g}")


@pytest.mark.parametrize(
    ("function", "noise"),
    [
        (printed(3), 1e-3),
        (printed(4), 1e-4),
        (printed(6), 1e-6),
        (printed(9), 1e-9),
        (lambda a, b: printed(5)(a, b) / np.pi * np.pi * (1 + 1e-13), 1e-5),
        (lambda a, b: float(np.float32(exact(a, b))), 1e-7),
    ],
)
@pytest.mark.parametrize("point", [(1.5, 1.5), (0.2, 5.0), (3.123, 0.777)])
def test_a_code_with_few_digits_gets_the_slopes_that_its_noise_allows(function, noise, point):
    code = Code(function)
    found = functions_of(code).jacobian(np.array(point))[0]
    allowed = 20 * noise ** (2 / 3) * exact(*point) / np.array(point)
    np.testing.assert_array_less(np.abs(found - slopes(*point)), allowed)
    assert np.min(code.points) >= 0.2
    assert np.max(code.points) <= 5.0


@pytest.mark.parametrize("noise", [1e-9, 1e-7, 1e-5])
def test_noise_in_all_digits_is_found_by_the_next_gradients(noise):
    functions = functions_of(Code(lambda a, b: exact(a, b) + noise * np.sin(1e13 * a + 1e12 * b)))
    for shift in (0.0, 0.1, 0.103, 0.1035):
        point = np.array([1.5, 2.5]) + shift
        found = functions.jacobian(point)[0]
    np.testing.assert_allclose(found, slopes(*point), atol=10 * noise ** (2 / 3))


@pytest.mark.parametrize("function", [exact, lambda a, b: 2 * a + b, lambda a, b: (a - 1) ** 2 + b])
def test_a_smooth_function_is_run_once_a_variable(function):
    functions = functions_of(code := Code(function))
    for point in np.full(2, 1.5) + np.c_[[0.0, 0.3, 0.2, 0.21, 0.2101, 0.21010001]]:
        functions.values(point)
        runs = len(code.points)
        functions.jacobian(point)
        assert len(code.points) == runs + 2


def test_a_kink_is_not_taken_for_noise():
    for start in np.linspace(1.7, 1.99999, 12):
        functions = functions_of(Code(lambda a, b: max(a - 2, 0) * np.exp(b)))
        assert not functions.jacobian(np.array([start, 1.0])).any()
        assert functions.jacobian(np.array([2.00002, 1.0]))[0, 0] == pytest.approx(np.e, rel=1e-5)


def test_a_declared_step_is_always_used():
    functions = functions_of(code := Code(printed(4), step=1e-5))
    functions.values(np.ones(2))
    del code.points[:]
    functions.jacobian(np.ones(2))
    np.testing.assert_allclose(code.points, 1 + 1e-5 * np.eye(2), rtol=1e-15)


def test_the_measured_noise_travels_with_the_states():
    functions, twin = (functions_of(Code(printed(6))) for _ in range(2))
    functions.jacobian(np.array([1.5, 1.5]))
    twin.import_states(pickle.loads(pickle.dumps(functions.export_states())))
    point = np.array([2.5, 1.1])
    assert twin.jacobian(point).tobytes() == functions.jacobian(point).tobytes()
