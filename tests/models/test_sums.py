"""Nonlinear functions of sums over many subsystems."""

import numpy as np
import openmdao.api as om
import pytest
from models.checks import assemble, assert_matches_model, objective_of, optimize, solve_all_in_one
from models.sketch import sketch

from openmdao_alc import ALCDriver, read_history


def total(letter, count):
    return " + ".join(f"{letter}{j}" for j in range(count))


def fleet(gather, constraints=None, count=5, more=()):
    """Return parts with costs c and masses m. In `gather`, {c} and {m} stand for their sums."""
    systems = {
        f"part{j}": [f"c{j} = (x{j} - {1 + j / count})**2 + 1", f"m{j} = x{j} + 0.1 * x{j}**2"]
        for j in range(count)
    }
    sums = {letter: f"({total(letter, count)})" for letter in "cm"}
    systems |= {k: v.format(**sums) if isinstance(v, str) else v for k, v in gather.items()}
    design = {
        name: {"lower": 0.2, "upper": 5.0} for name in (*(f"x{j}" for j in range(count)), *more)
    }
    return sketch(systems, design, constraints=constraints)


def master_variables(assembly):
    return assembly.decomposition.blocks[-1].variable_names


TOTALS = {"C": "cost = {c} + 2", "M": "mass = {m}"}
RATIO = TOTALS | {"R": "f = cost / mass"}
INSIDE = ["sum(c0~c4)", "sum(m0~m4)"]
CASES = {
    "ratio": (RATIO, None, (), ["cost", "mass"]),
    "constrained sum": (RATIO, {"mass": {"upper": 7.0}}, (), ["cost", "mass"]),
    "chain": (
        TOTALS | {"K": "gross = 3 * mass + 1", "Q": "q = gross**0.5", "R": "f = cost / q"},
        None,
        (),
        ["cost", "gross"],
    ),
    "constraint": (
        {"C": "f = {c}", "M": "mass = {m}", "G": "g = mass**2 * c0"},
        {"g": {"upper": 30.0}},
        (),
        ["c0", "mass"],
    ),
    "design terms": (
        {"C": "cost = {c} + x0 + 2 * t", "M": "mass = {m} + t", "R": "f = cost / mass"},
        None,
        "t",
        ["cost", "mass"],
    ),
    "terms at their bounds": (
        {"S": "span = x0 + x1 + x2", "R": "f = {c} / span**6 * 1e6"},
        None,
        (),
        ["span", INSIDE[0]],
    ),
    "one component": ({"R": "f = {c} / {m}"}, None, (), INSIDE),
    "weights and roots": (
        {"R": "f = log({c} + 2 * c3) - ({m} - 0.5 * m0)**0.5 / 3"},
        None,
        (),
        INSIDE,
    ),
    "both ways": ({"M": "mass = {m}", "R": "f = {c} / mass"}, None, (), ["mass", INSIDE[0]]),
    "no sum": (
        {"R": "f = {c} / {m} + 0.01 * (c0 * c1**2 * c2**3 + m1 * m2**2 * m3**3 / 50)"},
        None,
        (),
        [f"{letter}{j}" for j in range(5) for letter in "cm"],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_nonlinear_block_gets_the_sums_and_not_their_terms(case):
    gather, constraints, more, expected = CASES[case]
    prob = fleet(gather, constraints, more=more)
    assembly = assemble(prob)
    assert sorted(master_variables(assembly)) == sorted(expected)
    assert_matches_model(prob, assembly)
    optimum = solve_all_in_one(fleet(gather, constraints, more=more))
    assert optimize(fleet(gather, constraints, more=more)) == pytest.approx(optimum, rel=1e-5)


def test_terms_that_are_stacked_first_are_summed_all_the_same():
    stack = om.MuxComp(vec_size=5)
    stack.add_var("m", shape=(1,), axis=0)
    gather = {f"copy{j}": f"m_{j} = 2 * m{j}" for j in range(5)} | {"stack": stack}
    gather |= {"C": "cost = {c}", "R": om.ExecComp("f = cost / sum(m)", m=np.ones((5, 1)))}
    prob = fleet(gather)
    assembly = assemble(prob)
    assert master_variables(assembly) == ["cost", "sum(m_0~m_4)"]
    assert_matches_model(prob, assembly)


def test_a_sum_can_be_bounded_like_a_coupling():
    block = assemble(fleet(RATIO), couplings={"mass": {"lower": 0.5}}).decomposition.blocks[-1]
    assert block.lower.tolist() == [-np.inf, 0.5]


def test_a_sum_keeps_within_what_the_bounds_of_its_terms_allow():
    prob = fleet({"S": "span = 11 + x0 + 2 * x1 - 2 * x2", "R": "f = {c} / span**0.5"})
    block = assemble(prob).decomposition.blocks[-1]
    assert block.variable_names == ["span", "sum(c0~c4)"]
    assert block.lower.tolist() == pytest.approx([1.6, -np.inf])
    assert block.upper.tolist() == pytest.approx([25.6, np.inf])


@pytest.mark.parametrize(
    "gather", [RATIO | {"C": "cost = {c} + BUMP"}, {"R": "f = ({c} + BUMP) / {m}"}]
)
def test_what_only_looked_like_a_sum_is_found_out(gather):
    prob = fleet({name: text.replace("BUMP", "0") for name, text in gather.items()})
    solve_all_in_one(prob)
    bump = f"-maximum(0, 1e-3 - (m4 - {prob['m4'].item() + 0.02})**2)**2 * 1e4"
    prob = fleet({name: text.replace("BUMP", bump) for name, text in gather.items()})
    assert "m4" not in master_variables(assemble(prob))
    found = optimize(prob)
    assert "m4" in master_variables(prob.driver._assembly)
    assert found == pytest.approx(solve_all_in_one(prob), rel=1e-6)


@pytest.mark.parametrize("gather", [RATIO, {"M": "mass = {m}", "R": "f = ({c} + 2) / mass"}])
def test_prices_shares_records_and_problems_know_only_the_users_constraints(gather, tmp_path):
    def run(bound=7.0, **options):
        prob = fleet(gather, {"mass": {"upper": bound}})
        prob.driver = ALCDriver(disp=False, **options)
        return prob

    prob, path = run(maxiter=2), tmp_path / "cases.sql"
    prob.driver.add_recorder(om.SqliteRecorder(path))
    assert not prob.run_driver().success
    prob.cleanup()
    history = read_history(path)
    assert list(history.prices) == list(history.shares) == list(history.bounds) == ["mass"]

    prob = run(hotstart_file=path)
    result = prob.run_driver()
    assert result.success
    assert prob.driver.history.rounds[0] == 3
    above, below = (solve_all_in_one(run(7.0 + step)) for step in (0.01, -0.01))
    assert result.prices == {"mass": pytest.approx([(above - below) / 0.02], rel=1e-3)}
    shares = {f"part{j}": pytest.approx(prob[f"m{j}"], rel=1e-5) for j in range(5)}
    assert result.shares == {"mass": shares}
    assert [summary.links for summary in prob.driver.partition.summaries] == [2] * 5

    optimum, part, master = objective_of(prob), prob.driver.subproblems["part1"], prob.driver.master
    assert part.run_driver().success
    assert part["x1"] == pytest.approx(prob["x1"], rel=1e-4)
    assert master.run_driver().success
    assert master["unpenalized"] == pytest.approx(optimum, rel=1e-4)
