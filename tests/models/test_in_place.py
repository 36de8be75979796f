import multiprocessing

import numpy as np
import openmdao.api as om
import pytest
from models import parts, zoo
from models.checks import assemble, assert_matches_model, stated
from models.sketch import pair, sketch

from openmdao_alc import problems
from openmdao_alc.assembly.assembly import Assembly
from openmdao_alc.coordination.data.structure import EvaluationError


def first_block(prob):
    return assemble(prob).decomposition.blocks[0]


def coupling(block, x, z):
    """Return the y that the zoo's first block computes."""
    return block.functions.values(np.array([x, z]))[-1]


def test_a_block_runs_only_its_own_systems_and_only_when_it_must():
    prob = problems.allocation.build(3)
    first, second, _ = assemble(prob).decomposition.blocks
    assert problems.count_evaluations(prob) == (3, 0)
    first.functions.values(2 * first.start)
    second.functions.values(3 * second.start)
    first.functions.jacobian(2 * first.start)
    blocks = prob.model.block0, prob.model.block1, prob.model.block2
    assert [(block.evaluations, block.gradients) for block in blocks] == [(2, 1), (2, 0), (1, 0)]


def test_a_jacobian_is_right_after_other_runs():
    prob = zoo.cached_and_sparse_partials()
    block, point = first_block(prob), np.array([2.0, 0.5])
    expected = parts.slope(parts.root(4.5)) * np.array([4.0, 1.0])
    for disturb in (prob.run_model, lambda: coupling(block, 0.3, 0.3)):
        block.functions.values(point)
        disturb()
        np.testing.assert_allclose(block.functions.jacobian(point)[-1], expected, rtol=1e-12)


def repeated_solver():
    """Return two consumers of an expander that holds a solver."""
    size = {"mesh": np.ones(20)}
    systems = {
        "shape": zoo.group(
            *zoo.slow_fixed_point(),
            om.ExecComp("mesh = y * k", k=np.linspace(1, 2, 20), **size),
            nonlinear_solver=om.NonlinearBlockGS(iprint=-1, maxiter=200),
        ),
        "P": om.ExecComp("p = sum((mesh - a)**2)", **size),
        "Q": om.ExecComp("q = sum((mesh - b)**2)", **size),
        "sum": "f = p + q",
    }
    return sketch(systems, "abxz")


def visit(block, between=lambda: None):
    found = []
    for factor in (1.3, 0.8, 1.1):
        found.append(block.functions.values(factor * block.start).tobytes())
        between()
        found.append(block.functions.jacobian(factor * block.start).tobytes())
    return found


def test_a_block_gives_the_same_bits_whatever_else_has_run():
    alone = visit(first_block(repeated_solver()))
    first, second = assemble(repeated_solver()).decomposition.blocks
    assert visit(first, lambda: visit(second)) == alone


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_block_gives_the_same_bits_and_hands_back_its_states():
    block = first_block(repeated_solver())
    context = multiprocessing.get_context("fork")
    here, there = context.Pipe()
    child = context.Process(
        target=lambda: there.send((visit(block), block.functions.export_states()))
    )
    child.start()
    assert here.poll(60)
    found, states = here.recv()
    child.join()

    block.functions.import_states(states)
    twin = first_block(repeated_solver())
    assert visit(twin) == found
    last = 1.1 * block.start
    assert block.functions.jacobian(last).tobytes() == found[-1]
    assert visit(block) == visit(twin)


@pytest.mark.parametrize(
    "solver",
    [
        lambda: om.NonlinearBlockGS(atol=1e-3, rtol=1e-3, iprint=-1),
        lambda: om.NonlinearBlockGS(use_aitken=True, iprint=-1),
        lambda: om.NonlinearBlockJac(atol=1e-3, iprint=-1),
        lambda: zoo.newton(atol=1e-2),
    ],
)
def test_a_loose_solver_gives_tight_values_and_keeps_its_settings(solver):
    solver = solver()
    settings = dict(solver.options.items())
    inner = zoo.group(
        *zoo.slow_fixed_point(), nonlinear_solver=solver, linear_solver=om.DirectSolver()
    )
    assert coupling(first_block(zoo.pose(inner)), 2.0, 1.0) == pytest.approx(parts.root(5.0), 1e-10)
    assert dict(solver.options.items()) == settings
    assert "_iter_get_norm" not in vars(solver)


class Stiff(parts.State):
    """Round-off keeps its residual far above any solver's default tolerance."""

    def apply_nonlinear(self, inputs, outputs, residuals):
        super().apply_nonlinear(inputs, outputs, residuals)
        residuals["y"] = 1e12 * residuals["y"] + 1e-5

    def linearize(self, inputs, outputs, partials):
        super().linearize(inputs, outputs, partials)
        for name in "xyz":
            partials["y", name] *= 1e12


def solving(state):
    return zoo.group(state, nonlinear_solver=zoo.newton(), linear_solver=om.DirectSolver())


def test_a_solver_that_is_stopped_by_round_off_has_converged():
    block = first_block(zoo.pose(solving(Stiff())))
    for x in (2.0, 2.0 + 1e-9):
        assert coupling(block, x, 1.0) == pytest.approx(parts.root(x**2 + 1), rel=1e-13)


def test_a_solver_that_is_stopped_by_a_bound_has_not():
    balance = om.BalanceComp("y", lhs_name="cubic", rhs_name="load", upper=1.2)
    inner = solving(zoo.group(zoo.load(), om.ExecComp("cubic = y**3 + y"), balance))
    with pytest.raises(EvaluationError, match="did not converge"):
        coupling(first_block(zoo.pose(inner)), 2.0, 1.0)


class Rootless(parts.State):
    """Has no root for x > 2."""

    def apply_nonlinear(self, inputs, outputs, residuals):
        super().apply_nonlinear(inputs, outputs, residuals)
        if inputs["x"] > 2:
            residuals["y"] = 1 + outputs["y"] ** 2


class Refusing(parts.Bare):
    def compute(self, inputs, outputs):
        super().compute(inputs, outputs)
        if inputs["x"].real > 2:
            outputs["y"] = np.nan
            if self.options["factor"] == 1:
                raise om.AnalysisError("out of range")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: zoo.pose(Refusing(method="fd")), "out of range"),
        (lambda: zoo.pose(Refusing(method="fd", factor=2.0)), "'y' is not finite"),
        (lambda: zoo.pose(Rootless(), zoo.root_solvers(zoo.newton())), "converge on 'first'"),
        (lambda: zoo.pose(solving(Rootless())), "'first' did not converge"),
    ],
)
def test_a_failed_point_is_reported_and_leaves_no_trace(build, message):
    block, twin = first_block(build()), first_block(build())
    with pytest.raises(EvaluationError, match=message):
        coupling(block, 2.5, 1.0)
    assert visit(block) == visit(twin)


def test_differences_step_away_from_where_the_model_fails():
    block = first_block(zoo.pose(Refusing(), lambda prob: prob.model.approx_totals()))
    expected = parts.slope(parts.root(5.0)) * np.array([4.0, 1.0])
    np.testing.assert_allclose(block.functions.jacobian(np.array([2.0, 1.0]))[-1], expected, 1e-5)


def test_a_start_at_which_the_whole_model_fails_is_survived():
    def change(prob):
        prob.model.add_subsystem("table", om.ExecComp("c = 2.0"), promotes=["*"])
        prob.model.add_subsystem("late", om.ExecComp("k = 1.5 * c"), promotes=["*"])
        prob.model.add_constraint("k", upper=2.0)

    prob = zoo.pose(Refusing(method="fd"), change, lambda prob: prob.set_val("x", 2.5))
    decomposition = assemble(prob).decomposition
    assert np.isfinite(decomposition.master.start).all()
    assert decomposition.master.row_upper.tolist() == [-1.0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("sweeps", [30, 1000])
def test_couplings_do_not_start_where_a_solver_diverged_to(sweeps):
    systems = {"A": "u = a + 2 * v", "B": ["v = b - 1.5 * u", "f = u**2"]}
    solver = om.NonlinearBlockGS(maxiter=sweeps, iprint=-1)
    prob = sketch(systems, "ab", start={"u": 3.0, "v": 4.0}, nonlinear_solver=solver)
    assert assemble(prob).decomposition.master.start.tolist() == [3.0, 4.0]


def test_constant_inputs_are_not_differenced():
    prob = sketch({"A": parts.Bare(method="fd"), "B": "f = (y - b)**2"}, "xb")
    block = first_block(prob)
    block.functions.values(block.start)
    runs = prob.model.A.runs
    block.functions.jacobian(block.start)
    assert prob.model.A.runs == runs + 1
    prob.run_model()
    assert prob.compute_totals("y", "z")["y", "z"] == pytest.approx(0.25, rel=1e-5)


def test_a_scheme_that_an_earlier_caller_dropped_is_restored():
    prob = zoo.finite_differences()
    prob.run_model()
    prob.compute_totals("y", "x")
    prob.compute_totals("p", "x")
    prob.model.first._approx_schemes.clear()
    block = first_block(prob)
    np.testing.assert_allclose(block.functions.jacobian(block.start)[-1], [0.5, 0.25], rtol=1e-5)


def test_a_model_set_up_without_derivatives_is_differenced():
    block = first_block(zoo.pose(parts.Cached(), derivatives=False))
    np.testing.assert_allclose(block.functions.jacobian(block.start)[-1], [0.5, 0.25], rtol=1e-5)


class Interrupted(parts.Bare):
    fuse = np.inf

    def compute(self, inputs, outputs):
        super().compute(inputs, outputs)
        if self.runs >= self.fuse:
            self.fuse = np.inf
            raise self.error


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ZeroDivisionError("mine")])
@pytest.mark.parametrize("method", ["fd", "cs"])
def test_the_model_is_as_it_was_wherever_it_is_interrupted(method, error):
    def build():
        part = Interrupted(method=method)
        loop = om.ExecComp("u = 0.5 * v + y"), om.ExecComp("v = 0.1 * u", v={"ref": 7.0})
        solver = om.NonlinearBlockGS(iprint=-1, atol=1e-12, maxiter=30)
        inner = zoo.group(part, *loop, nonlinear_solver=solver, linear_solver=om.DirectSolver())
        prob = zoo.pose(inner, lambda prob: prob.model.add_constraint("first.u", upper=9.0))
        prob.final_setup()
        return prob, part

    def work(prob):
        with Assembly(prob.driver) as assembly:
            block = assembly.decomposition.blocks[0]
            block.functions.jacobian(2 * block.start)

    prob, part = build()
    work(prob)
    # In the whole model's run, in the block's solver, and in each of its two differences.
    for fuse in (1, part.runs - 2, part.runs - 1, part.runs):
        prob, part = build()
        before = prob.model._outputs.asarray(copy=True)
        part.fuse, part.error = fuse, error
        with pytest.raises(type(error)):
            work(prob)
        np.testing.assert_array_equal(prob.model._outputs.asarray(), before)
        assert prob.model.first.nonlinear_solver.options["atol"] == 1e-12
        prob.run_model()
        assert prob.compute_totals("y", "x")["y", "x"] == pytest.approx(0.5, rel=1e-5)
        assert_matches_model(prob, assemble(prob), 1e-5)


def test_a_written_design_holds_what_a_run_would_give():
    prob = problems.three_beams.build(seed=3)
    assembly = assemble(prob)
    blocks, design = assembly.decomposition.blocks, assembly.read_model()
    expected = stated(prob)
    points = [block.start for block in blocks]
    responses = [block.functions.values(block.start) for block in blocks]
    prob.model._outputs.set_val(0.01)
    assembly.write_design(points, design, responses)
    for found, wanted in zip(stated(prob), expected, strict=True):
        for name in wanted:
            np.testing.assert_allclose(found[name], wanted[name], 1e-12, 1e-15, err_msg=name)


def test_couplings_can_be_bounded_and_scaled():
    couplings = {"y1": {"lower": 0.5, "ref": 4.0}, "cycle.second.y2": {"upper": 11.0}}
    decomposition = assemble(problems.sellar.build(), couplings=couplings).decomposition
    master, (first, second) = decomposition.master, decomposition.blocks
    y1, y2 = map(master.variable_names.index, ("y1", "y2"))
    assert (master.lower[y1], master.sizes[y1], master.upper[y2]) == (0.5, 4.0, 11.0)
    assert second.lower[second.variable_names.index("y1")] == 0.5
    assert first.start[first.variable_names.index("y2")] == 11.0


@pytest.mark.parametrize(
    ("couplings", "message"),
    [
        ({"y9": {"lower": 0}}, "'y9', which is not a variable"),
        ({"y1": {"low": 0}}, "any of 'lower', 'upper' and 'ref'"),
        ({"y1": {"ref": 0}}, "one positive number"),
        ({"y1": {"lower": [0, 1]}}, "each of its 1 entries"),
        ({"y1": {"lower": 2, "upper": 1}}, "lower above upper for 'y1'"),
    ],
)
def test_wrong_couplings_are_refused(couplings, message):
    with pytest.raises(ValueError, match=message):
        assemble(problems.sellar.build(), couplings=couplings)


def test_a_setting_for_what_is_no_coupling_gets_a_warning():
    prob = problems.sellar.build()
    prob.final_setup()
    with pytest.warns(om.DriverWarning, match="'g1', which is no coupling"):
        Assembly(prob.driver, couplings={"g1": {"ref": 2}}).__enter__()


def two_objectives():
    prob = pair({}, objective="fa")
    prob.model.add_objective("fb")
    return prob.setup()


def named_design():
    given = om.IndepVarComp()
    given.add_discrete_output("n", "steel")
    return pair({"given": given, "sum": "f = fa + fb"}, design={"a": {}, "n": {}})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pair({}, objective=None), "no objective.*add_objective"),
        (lambda: pair({}, objective="fa", design=""), "no design variable.*add_design_var"),
        (two_objectives, "several objectives in 'fa', 'fb'.*weighted sum"),
        (named_design, "'n' is 'steel', and only integers"),
    ],
)
def test_what_is_not_supported_is_refused_before_any_evaluation(build, message):
    prob = build()
    prob.final_setup()
    with pytest.raises(ValueError, match=message), Assembly(prob.driver):
        pass
    assert prob.model.A.iter_count == 0
