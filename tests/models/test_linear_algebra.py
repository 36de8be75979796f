"""Derivatives through large and matrix-free components: right, and by the cheap way."""

from collections import Counter

import numpy as np
import openmdao.api as om
import pytest
from models import zoo
from models.checks import assemble
from scipy import sparse

from openmdao_alc.evaluation import factors
from openmdao_alc.evaluation.factors import Factors

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.DerivativesWarning")
WHOLE = {"all": ["part0", "part1", "part2"]}


class Rod(om.ImplicitComponent):
    """(t K) u = load, where K is tridiagonal. It has no partials."""

    def __init__(self, size, clamped=False):
        super().__init__()
        self.calls, self.free = Counter(), 1.0 * (np.arange(size) >= clamped)
        bands = [-np.ones(size - 1), np.full(size, 4.0), np.full(size - 1, -2.0)]
        mask = sparse.diags_array(self.free)
        self.matrix = (mask @ sparse.diags_array(bands, offsets=[-1, 0, 1]) @ mask).tocoo()
        whole = self.matrix + sparse.diags_array(1 - self.free)
        self.lu = sparse.linalg.splu(whole.tocsc())

    def setup(self):
        self.add_input("t", 2.0)
        self.add_input("load", np.ones(len(self.free)))
        self.add_output("u", np.zeros(len(self.free)), ref=3.0, res_ref=0.1)

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["u"] = inputs["t"] * (self.matrix @ outputs["u"]) - self.free * inputs["load"]

    def solve_nonlinear(self, inputs, outputs):
        outputs["u"] = self.lu.solve(self.free * inputs["load"]) / inputs["t"]

    def linearize(self, inputs, outputs, partials):
        self.t = inputs["t"].item()


class Declared(Rod):
    def setup_partials(self):
        at = np.arange(len(self.free))
        self.declare_partials("u", "u", rows=self.matrix.row, cols=self.matrix.col)
        self.declare_partials("u", "load", rows=at, cols=at, val=-self.free)
        self.declare_partials("u", "t")

    def linearize(self, inputs, outputs, partials):
        super().linearize(inputs, outputs, partials)
        partials["u", "u"] = self.t * self.matrix.data
        partials["u", "t"] = self.matrix @ outputs["u"]


class MatrixFree(Rod):
    def apply_linear(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode):
        self.calls["products"] += 1
        strain, seeds = self.matrix @ outputs["u"], d_residuals["u"]
        if mode == "fwd":
            seeds += self.t * (self.matrix @ d_outputs["u"])
            seeds += strain * d_inputs["t"] - self.free * d_inputs["load"]
        else:
            d_outputs["u"] += self.t * (self.matrix.T @ seeds)
            d_inputs["t"] += strain @ seeds
            d_inputs["load"] -= self.free * seeds


def with_solver(kind, quality="exact"):
    class Solving(kind):
        def solve_linear(self, d_outputs, d_residuals, mode):
            self.calls["solves"] += 1
            given, found = (d_residuals, d_outputs) if mode == "fwd" else (d_outputs, d_residuals)
            if quality == "missing":
                raise NotImplementedError(mode)
            exact = self.lu.solve(given["u"], "N" if mode == "fwd" else "T")
            found["u"] = (exact if quality == "exact" else given["u"] / 4) / self.t

    return Solving


def with_krylov(size):
    rod = MatrixFree(size)
    rod.linear_solver = om.ScipyKrylov(atol=1e-3, rtol=1e-3)
    return rod


def assert_right_slopes(rod, mode, feedback, linear_solver=None):
    size = len(rod.free)
    vectors = dict.fromkeys(["load", "u"] if feedback else ["load"], np.ones(size))
    law = f"load = p * k + {feedback} * sin(u)" if feedback else "load = p * k"
    air = om.ExecComp(law, has_diag_partials=True, k=np.linspace(1, 2, size), **vectors)
    model = zoo.group(air, rod, Total(size))
    if feedback:
        model.nonlinear_solver = om.NonlinearBlockGS(maxiter=99, iprint=-1)
    if linear_solver:
        model.linear_solver = linear_solver()
    model.add_design_var("p")
    model.add_design_var("t")
    model.add_objective("f")
    prob = om.Problem(model, reports=False).setup(mode=mode)
    (block,) = assemble(prob, partition=WHOLE).decomposition.blocks
    values, point = block.functions.values, np.array([1.3, 1.7])
    expected = [
        (values(point + step) - values(point - step))[0] / 2e-5 for step in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(block.functions.jacobian(point)[0], expected, rtol=1e-7)


class Total(om.ExplicitComponent):
    def __init__(self, size):
        super().__init__()
        self.add_input("u", np.ones(size))
        self.add_output("f")

    def setup_partials(self):
        self.declare_partials("f", "u", val=1.0)

    def compute(self, inputs, outputs):
        outputs["f"] = inputs["u"].sum()


@pytest.fixture
def factored(monkeypatch):
    """The sizes of the matrices that are factored with pivoting."""
    sizes, splu = [], factors.splu

    def counting(matrix, **options):
        sizes.extend([] if options else [matrix.shape[0]])
        return splu(matrix, **options)

    monkeypatch.setattr(factors, "splu", counting)
    return sizes


EACH_WAY = pytest.mark.parametrize(
    ("mode", "feedback"), [("fwd", 0), ("rev", 0), ("fwd", 0.5), ("rev", 0.5)]
)


@EACH_WAY
@pytest.mark.parametrize(
    ("build", "linear_solver", "most"),
    [
        (lambda: with_solver(MatrixFree)(4000), None, 50),
        (lambda: with_solver(MatrixFree)(4000, clamped=True), None, 50),
        (lambda: with_solver(MatrixFree)(4000, clamped=True), om.ScipyKrylov, 50),
        (lambda: with_solver(MatrixFree, "rough")(4000), om.ScipyKrylov, 200),
        (lambda: MatrixFree(4000), om.ScipyKrylov, 200),
        (lambda: with_krylov(4000), None, 2000),
        (lambda: with_solver(Declared)(4000), None, 50),
    ],
)
def test_a_large_component_is_neither_probed_nor_factored(
    build, linear_solver, most, mode, feedback, factored
):
    assert_right_slopes(rod := build(), mode, feedback, linear_solver)
    assert 0 < max(rod.calls.values()) <= most
    assert not factored


@pytest.mark.parametrize("feedback", [0, 0.5])
@pytest.mark.parametrize("kind", [with_solver(MatrixFree), MatrixFree, with_solver(Declared)])
def test_newton_steps_of_a_split_group_need_no_matrix_either(kind, feedback, factored):
    class Unsolved(kind):
        def solve_nonlinear(self, inputs, outputs):
            pass

    size, rod = 4000, Unsolved(4000)
    law = f"load = p + {feedback} * sin(u)" if feedback else "load = p + 0 * k"
    vectors = dict.fromkeys(["load", "u" if feedback else "k"], np.ones(size))
    air = om.ExecComp(law, has_diag_partials=True, **vectors)
    model = zoo.group(air, rod, Total(size), om.ExecComp("g = q**2"))
    model.nonlinear_solver, model.linear_solver = zoo.newton(), om.ScipyKrylov(iprint=-1)
    for name in "ptq":
        model.add_design_var(name)
    model.add_objective("f")
    model.add_constraint("g", upper=1.0)
    prob = om.Problem(model, reports=False).setup()
    block, _ = assemble(prob, partition=WHOLE | {"other": ["part3"]}).decomposition.blocks
    rod.calls.clear()
    found = block.functions.values(1.2 * block.start)[0]
    assert max(rod.calls.values()) <= 500
    assert not factored
    prob["p"], prob["t"] = 1.2, 2.4
    prob.run_model()
    assert found == pytest.approx(prob["f"].item(), rel=1e-9)


@EACH_WAY
@pytest.mark.parametrize("quality", ["rough", "missing"])
def test_a_solver_that_the_matrix_does_not_bear_out_is_not_used(quality, mode, feedback):
    assert_right_slopes(with_solver(Declared, quality)(4000), mode, feedback, om.DirectSolver)


@EACH_WAY
def test_an_iteration_that_costs_more_than_the_matrix_is_given_up(mode, feedback):
    rod = MatrixFree(51)
    rod.matrix = sparse.diags_array(np.geomspace(1, 1e6, 51)).tocoo()
    rod.lu = sparse.linalg.splu(rod.matrix.tocsc())
    assert_right_slopes(rod, mode, feedback, om.DirectSolver)
    assert rod.calls["products"] <= 2 * (2 * 51 + 3)


@pytest.mark.parametrize("design", [["p"], ["p", "t"]], ids=["fwd", "rev"])
def test_a_large_loop_with_narrow_feedback_is_not_factored_whole(design, factored):
    size = 1500
    each = {"load": np.ones(size), "k": np.linspace(1, 2, size)}
    air = om.ExecComp("load = p * k + f / 6000", has_diag_partials=True, **each)
    model = zoo.group(air, Declared(size), Total(size))
    model.nonlinear_solver, model.linear_solver = om.NonlinearBlockGS(iprint=-1), om.DirectSolver()
    for name in design:
        model.add_design_var(name)
    model.add_objective("f")
    prob = om.Problem(model, reports=False).setup()
    (block,) = assemble(prob, partition=WHOLE).decomposition.blocks
    found = block.functions.jacobian(block.start)
    assert sorted(factored) == [1, size]
    np.testing.assert_allclose(found, prob.compute_totals(return_format="array"), rtol=1e-9)


def test_a_constant_matrix_is_factored_once(factored):
    model = zoo.group(Declared(50), Total(50))
    model.add_design_var("load")
    model.add_objective("f")
    (block,) = assemble(om.Problem(model, reports=False).setup()).decomposition.blocks
    slopes = [block.functions.jacobian(factor * block.start) for factor in (1.0, 2.0, 3.0)]
    np.testing.assert_array_equal(slopes[0], slopes[2])
    assert factored == [50]


@pytest.mark.parametrize("transposed", [False, True])
def test_what_an_equation_cannot_reach_is_exactly_zero(transposed):
    random = np.random.default_rng(0)
    pattern = np.kron(np.tril(np.ones((4, 4))), np.ones((3, 3)))
    rows, columns = random.permutation(12), random.permutation(12)
    matrix = (pattern * random.normal(size=(12, 12)))[rows][:, columns]
    expected, reached = np.linalg.inv(matrix), pattern[columns][:, rows] != 0
    solver = Factors("'test'")
    solver.update(matrix)
    found = solver.solve(np.eye(12), transposed)
    found = found.T if transposed else found
    np.testing.assert_allclose(found, expected, atol=1e-10)
    np.testing.assert_array_equal(found != 0, reached)


@pytest.mark.parametrize("fills_in", [False, True])
def test_a_large_block_stays_sparse_unless_it_fills_in(fills_in):
    size, each = 400, {"has_diag_partials": True, "shape": 400}
    balance = om.BalanceComp(
        "s", val=np.ones(size), lhs_name="cubic", rhs_name="load", normalize=False
    )
    solved = zoo.group(
        om.ExecComp("cubic = s**3 + s", **each),
        balance,
        nonlinear_solver=zoo.newton(atol=1e-13, rtol=1e-13),
        linear_solver=om.DirectSolver(),
    )
    share = "+ f / 400" if fills_in else ""
    load = om.ExecComp(
        f"load = u**2 + v {share}",
        has_diag_partials=True,
        **dict.fromkeys(["load", "u", "v"], np.ones(size)),
    )
    model = zoo.group(Total(size), load, solved)
    model.add_design_var("u")
    model.add_design_var("v")
    model.add_objective("f")
    model.add_constraint("s", upper=2.0)
    model.add_constraint("v", upper=2.0)
    prob = om.Problem(model, reports=False).setup()
    prob["u"] = u = np.linspace(1, 2, size)
    (block,) = assemble(prob, partition=WHOLE).decomposition.blocks
    found = block.functions.sparse_jacobian(block.start)
    dense = block.functions.jacobian(block.start)
    slopes = (
        np.hstack([np.diag(2 * u) + fills_in / size, np.eye(size)])
        / (3 * prob["s"] ** 2 + 1)[:, None]
    )
    rows = [block.constraint_names.index(f"s[{at}]") + 1 for at in range(size)]
    np.testing.assert_allclose(dense[rows], slopes, rtol=1e-10)
    if not fills_in:
        assert found.nnz == np.count_nonzero(dense) <= 4 * size
