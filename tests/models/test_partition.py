import json
import warnings

import numpy as np
import openmdao.api as om
import pytest
from models.checks import assemble, assert_matches_model
from models.sketch import pair, sketch

from openmdao_alc import problems
from openmdao_alc.assembly.assembly import Assembly

LIMIT = {"upper": 1.0}


def split(prob, **options):
    """Return the partition, once its blocks have been checked against the whole model."""
    assembly = assemble(prob, **options)
    assert_matches_model(prob, assembly)
    return assembly.partition


def roles(partition):
    return {decision.system: decision.role.value for decision in partition.decisions}


def links(partition):
    return {link.name: (link.kind, link.size) for link in partition.links}


def wide(equation, size, *names):
    return om.ExecComp(equation, **{name: np.linspace(1, 2, size) for name in names})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("three_beams", ["beam1", "beam2", "beam3"]),
        ("sellar", ["cycle.first", "cycle.second"]),
        ("geometric", ["left", "right", "top"]),
        ("speed_reducer", ["gear", "shaft1", "shaft2"]),
        ("allocation", [f"block{j}" for j in range(6)]),
    ],
)
def test_benchmarks_split_as_in_the_literature(name, expected):
    assert list(split(getattr(problems, name).build()).subproblems) == expected


def test_every_system_has_a_role():
    systems = {
        "fixed": "k = 2 * c",
        "tip": "g = k * ma",
        "sum": "f = fa + fb",
        "log": "out = 2 * f",
    }
    assert roles(split(pair(systems, {"g": LIMIT}))) == {
        "A": "subproblem",
        "B": "subproblem",
        "tip": "part",
        "sum": "linking function",
        "fixed": "constant",
        "log": "left out",
    }


def test_flat_components_gather_round_their_design_variables():
    systems = {}
    for i in "12":
        systems[f"mass{i}"] = f"m{i} = x{i}**2"
        systems[f"cost{i}"] = f"c{i} = (x{i} - y{i})**2 + z**2"
        systems[f"stress{i}"] = f"s{i} = y{i} / x{i}"
    systems["sum"] = "f = m1 + m2 + c1 + c2"
    design = ["x1", "x2", "y1", "y2", "z"]
    partition = split(sketch(systems, design, constraints={"s1": LIMIT, "s2": LIMIT}))
    assert sorted(map(sorted, partition.subproblems.values())) == [
        ["cost1", "mass1", "stress1"],
        ["cost2", "mass2", "stress2"],
    ]
    assert links(partition) == {"z": ("shared", 1)}


def test_points_that_share_all_their_variables_stay_apart():
    systems = {f"point{i}": f"f{i} = (x - {i})**2" for i in range(3)} | {"sum": "f = f0 + f1 + f2"}
    assert list(split(sketch(systems, "x")).subproblems) == ["point0", "point1", "point2"]


def test_only_entries_that_are_read_twice_are_linked():
    model = om.Group()
    model.add_subsystem("given", om.IndepVarComp("x", np.ones(4)), promotes=["*"])
    model.add_subsystem("A", wide("y = x**2", 2, "x", "y"))
    model.add_subsystem("B", om.ExecComp("f = sum(x**2) * y", x=np.ones(2)))
    model.connect("x", "A.x", src_indices=[0, 1])
    model.connect("x", "B.x", src_indices=[1, 2])
    model.connect("A.y", "B.y", src_indices=[-1])
    model.add_design_var("x", lower=[0.1, 0.2, 0.3, 0.4], upper=2.0)
    model.add_objective("B.f")
    prob = om.Problem(model, reports=False).setup()
    assembly = assemble(prob)
    first, second = assembly.decomposition.blocks
    assert assembly.decomposition.master.variable_names == ["A.y[1]", "x[1]"]
    assert assembly.decomposition.master.lower.tolist() == [-np.inf, 0.2]
    assert dict(zip(first.variable_names, first.lower, strict=True)) == {"x[0]": 0.1, "x[1]": 0.2}
    assert sorted(second.variable_names) == ["A.y[1]", "x[1]", "x[2]"]
    assert_matches_model(prob, assembly)


def test_a_chain_of_expanders_is_repeated_in_each_consumer():
    systems = {
        "shape": wide("mesh = t * k", 30, "mesh", "k"),
        "warp": wide(["warped = mesh**2", "area = sum(mesh)"], 30, "mesh", "warped"),
        "P": wide("p = sum((warped - a)**2)", 30, "warped"),
        "Q": wide("q = sum((warped - b)**2)", 30, "warped"),
        "sum": "f = p + q + area",
    }
    partition = split(sketch(systems, "tab", constraints={"mesh": LIMIT}))
    assert partition.subproblems == {"P": ["P", "shape", "warp"], "Q": ["Q", "shape", "warp"]}
    assert links(partition) == {"t": ("shared", 1)}
    assert [summary.constraints for summary in partition.summaries] == [30, 0]


def test_a_discipline_is_not_repeated_for_its_own_post_processing():
    systems = {
        "A": wide("s = a * k", 40, "s", "k"),
        "peak": wide("g = sum(s**4)", 40, "s"),
        "mean": wide("fa = sum(s**2)", 40, "s"),
        "B": "fb = b**2",
        "sum": "f = fa + fb",
    }
    partition = split(sketch(systems, "ab", constraints={"g": LIMIT}))
    assert partition.subproblems == {"A": ["A", "peak", "mean"], "B": ["B"]}


def test_a_sum_that_feeds_a_subproblem_goes_into_it():
    partition = split(pair({"mass": "m = ma + mb", "C": "f = (c - m)**2 + fa * fb"}, design="abc"))
    assert partition.subproblems["C"] == ["C", "mass"]


def test_the_search_goes_down_until_the_model_splits():
    systems = {"all.deep.A": "fa = a**2", "all.deep.B": "fb = b**2", "all.sum": "f = fa + fb"}
    assert list(split(sketch(systems, "ab")).subproblems) == ["all.deep.A", "all.deep.B"]


def legs(*sizes):
    """Return a small system that feeds a group with legs of `sizes`, two levels further down."""
    systems = {"sizing": "s = r**2"}
    for j, size in enumerate(sizes):
        systems[f"trip.legs.leg{j}"] = wide(f"f{j} = sum((x{j} - s)**2)", size, f"x{j}")
    systems["trip.sum"] = "f = " + " + ".join(f"f{j}" for j in range(len(sizes)))
    return sketch(systems, ["r", *(f"x{j}" for j in range(len(sizes)))])


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ((10, 10), ["sizing", "trip.legs.leg0", "trip.legs.leg1"]),
        ((40, 10), ["sizing", "trip.legs.leg0", "trip.legs.leg1"]),
        ((80, 1), ["sizing", "trip"]),
        ((1, 1), ["sizing", "trip"]),
    ],
)
def test_a_subproblem_that_is_nearly_all_of_the_model_is_divided_if_it_can_be(sizes, expected):
    assert list(split(legs(*sizes)).subproblems) == expected


def test_only_the_large_subproblem_is_opened_and_only_for_a_narrow_split():
    def subproblems(big):
        small = {"small.A": "fa = a**2", "small.B": "fb = b**2"}
        return list(split(sketch(small | big | {"sum": "f = fa + fb + p + q"}, "abxy")).subproblems)

    apart = {"big.P": wide("p = sum(x**2)", 30, "x"), "big.Q": wide("q = sum(y**2)", 30, "y")}
    assert subproblems(apart) == ["small", "big.P", "big.Q"]
    chained = {
        "big.P": wide(["u = x**2", "p = sum(x)"], 30, "x", "u"),
        "big.Q": wide("q = sum(u * y)", 30, "u", "y"),
    }
    assert subproblems(chained) == ["small", "big"]


def test_what_only_passes_design_variables_on_is_no_subproblem_inside_a_group():
    def trip(*legs):
        systems = {"trip.given": "p = 2 * r", "trip.spread": "q = p + 1"}
        systems |= {f"trip.{x}": f"f{x} = ({x} - q)**2" for x in legs}
        systems["trip.sum"] = "f = " + " + ".join(f"f{x}" for x in legs)
        return split(sketch(systems, ["r", *legs]))

    assert list(trip("a").subproblems) == ["model"]
    partition = trip("a", "b")
    assert list(partition.subproblems) == ["trip.a", "trip.b"]
    assert links(partition) == {"r": ("shared", 1)}


def test_a_subproblem_inside_a_group_must_keep_some_of_its_variables_to_itself():
    systems = {
        "phase.control": wide("rate = 2 * u", 30, "rate", "u"),
        "phase.state": wide(["slope = x**2", "f = sum(x**2)"], 30, "slope", "x"),
        "phase.defect": wide("g = slope - rate", 30, "g", "slope", "rate"),
    }
    assert list(split(sketch(systems, "ux", constraints={"g": LIMIT})).subproblems) == ["model"]


def test_a_split_that_leaves_the_work_to_the_master_is_not_made():
    systems = {
        "shot.time": "t = a**2",
        "shot.control": "u = b**2",
        "shot.flight": wide(["path = sin(t * k) * u", "f = t * u"], 40, "path", "k"),
    }
    partition = split(sketch(systems, "ab"))
    assert list(partition.subproblems) == ["model"]
    assert "'shot.flight' would leave most of the work" in partition.note


def test_a_linking_group_gives_up_what_belongs_to_one_subproblem():
    prob = pair({"post.square": "qa = fa**2", "post.sum": "f = qa + fb"})
    partition = split(prob)
    assert partition.subproblems["A"] == ["A", "post.square"]
    assert [function.kind for function in partition.functions] == ["affine"]


def wide_loop(size, inside=""):
    systems = {
        f"{inside}A": wide("u = a + 0.1 * v", size, "u", "v"),
        f"{inside}B": wide(["v = b - 0.1 * u", "f = sum(u**2)"], size, "u", "v"),
    }
    solver = om.NonlinearBlockGS(iprint=-1, maxiter=50, atol=1e-13, rtol=1e-13)
    return sketch(systems, "ab", nonlinear_solver=solver, linear_solver=om.DirectSolver())


def test_a_wide_loop_inside_a_group_is_left_whole_with_a_warning():
    prob = wide_loop(30, "inner.")
    prob.final_setup()
    with (
        pytest.warns(om.DriverWarning, match="one subproblem.*60 values"),
        Assembly(prob.driver) as a,
    ):
        assert list(a.partition.subproblems) == ["model"]
    assert_matches_model(prob, a)


def test_a_model_that_is_out_of_order_gets_a_warning():
    systems = {"sum": "f = fa + fb", "A": "fa = a**2", "B": "fb = b**2"}
    prob = sketch(systems, "ab")
    prob.final_setup()
    with pytest.warns(om.DriverWarning, match="'sum' runs before 'A'"), Assembly(prob.driver):
        pass
    prob.model.options["auto_order"] = True
    prob.setup().final_setup()
    with warnings.catch_warnings(action="error", category=om.DriverWarning), Assembly(prob.driver):
        pass


def test_too_wide_a_link_is_refused_before_any_evaluation():
    prob = wide_loop(30)
    with pytest.raises(ValueError, match=r"'[uv]' would link 30 values.*raise max_link_size"):
        assemble(prob, max_link_size=29)
    assert prob.model.A.iter_count == 0
    assert links(split(prob, max_link_size=30))["u"] == ("coupling", 30)


class Chooser(om.ExplicitComponent):
    def setup(self):
        self.add_input("ma")
        self.add_discrete_output("heavy", False)

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        discrete_outputs["heavy"] = bool(inputs["ma"] > 2)


class Chosen(om.ExplicitComponent):
    def setup(self):
        self.add_input("c")
        self.add_discrete_input("heavy", False)
        self.add_output("fc")
        self.declare_partials("fc", "c", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["fc"] = inputs["c"] ** 2 + 100 * discrete_inputs["heavy"]


def switching():
    return pair({"choose": Chooser(), "C": Chosen(), "sum": "f = fa + fb + fc"}, design="abc")


def test_a_varying_discrete_value_stays_inside_one_subproblem():
    assembly = assemble(switching())
    assert assembly.partition.subproblems["choose"] == ["choose", "C"]
    block = assembly.decomposition.blocks[-1]
    assert [block.functions.values(np.full(2, x))[0] for x in (3.0, 1.0)] == [109.0, 1.0]
    with pytest.raises(ValueError, match=r"separates 'choose' from 'C'"):
        assemble(switching(), partition={"one": ["A", "choose"], "two": ["B", "C"]})


def test_a_model_without_components_is_one_subproblem():
    prob = sketch({"given": om.IndepVarComp("f", 2.0)}, "f")
    (block,) = assemble(prob).decomposition.blocks
    assert block.functions.jacobian(block.start).tolist() == [[1.0]]


def test_the_user_can_join_systems():
    prob = problems.three_beams.build()
    partition = split(prob, partition={"upper": ["beam1", "beam2"], "lower": ["beam3"]})
    assert partition.subproblems == {"upper": ["beam1", "beam2"], "lower": ["beam3"]}
    assert sorted(links(partition)) == ["F3", "joints.gap2", "total.mass"]


def test_the_user_can_split_a_loop_anywhere():
    systems = {"A": "u = a + 0.3 * w", "B": "v = b + 0.2 * u**2", "C": ["w = 0.1 * v", "f = v**2"]}
    solver = om.NonlinearBlockGS(iprint=-1, maxiter=50, atol=1e-13, rtol=1e-13)
    prob = sketch(systems, "ab", nonlinear_solver=solver, linear_solver=om.DirectSolver())
    assert sorted(links(split(prob, partition={"ends": ["A", "C"], "middle": ["B"]}))) == ["u", "v"]


@pytest.mark.parametrize(
    ("partition", "message"),
    [
        ({"one": ["cycle.frist"]}, r"'cycle.frist', which is not a system.*mean 'cycle.first'"),
        ({"one": ["first"]}, r"Did you mean 'cycle.first'"),
        ({"one": ["cycle.first"], "two": ["cycle.first"]}, r"'cycle.first' twice"),
        ({"one": ["cycle"], "two": ["cycle.second"]}, r"'cycle.second'.*group 'cycle'"),
        ({"one": ["cycle.first"]}, r"leaves out 'cycle.second', which is in a coupling loop"),
        ({"one": "cycle"}, r"'one': 'cycle'\. Write it as"),
        ({"one": []}, r"'one': \[\]"),
        ({"one": [3]}, r"names 3, which is not a system"),
        ({}, r"names no subproblem"),
    ],
)
def test_a_wrong_partition_is_refused_before_any_evaluation(partition, message):
    prob = problems.sellar.build()
    with pytest.raises(ValueError, match=message):
        assemble(prob, partition=partition)
    assert problems.count_evaluations(prob) == (0, 0)


def test_a_partition_must_hold_every_discipline_and_something_to_optimize():
    systems = {"fixed": "k = 2 * c", "sum": "f = fa + fb + k"}
    with pytest.raises(ValueError, match="leaves out 'B', which has design variables of its own"):
        assemble(pair(systems), partition={"one": ["A"]})
    with pytest.raises(
        ValueError, match=r"'two' of the partition has nothing to optimize: 'fixed'"
    ):
        assemble(pair(systems), partition={"one": ["A", "B"], "two": ["fixed"]})


def test_the_table_stays_short_and_can_be_shown_in_full():
    partition = assemble(problems.allocation.build(60)).partition
    assert len(str(partition).splitlines()) < 25
    assert "58 more like these" in str(partition)
    assert all(f"block{j} " in partition.table(fold=False) for j in range(60))


def test_the_description_is_json_and_does_not_depend_on_the_start():
    first, second = (assemble(problems.three_beams.build(seed)).describe() for seed in (1, 2))
    assert json.loads(json.dumps(first)) == second
