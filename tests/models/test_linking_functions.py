import numpy as np
import openmdao.api as om
import pytest
from models.checks import assemble, assert_matches_model, optimize, solve_all_in_one, solve_joined
from models.sketch import pair, sketch

from openmdao_alc.assembly.assembly import Assembly

TOTAL = {"sum": "f = fa + fb"}
BUDGET = {"m": {"upper": 3.0}}


class Weighted(om.ExplicitComponent):
    def __init__(self, method):
        super().__init__()
        self.method = method

    def setup(self):
        for name in ("ma", "mb"):
            self.add_input(name)
        self.add_output("m", ref=100.0)
        if self.method:
            self.declare_partials("*", "*", method=self.method)

    def compute(self, inputs, outputs):
        outputs["m"] = 0.7 * inputs["ma"] + 1.3 * inputs["mb"] + 0.5


def kinds(assembly):
    return {function.name: function.kind for function in assembly.partition.functions}


def assert_same_optimum(build):
    optimum = solve_all_in_one(build())
    assert solve_joined(assemble(build())) == pytest.approx(optimum, rel=1e-6)
    assert optimize(build()) == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(
    "gather",
    [
        lambda: {"M": "m = 0.7 * ma + 1.3 * mb + 0.5"},
        lambda: {"M": "m = (7 * (ma + mb) + 6 * mb + 5) / 10"},
        lambda: {"M": Weighted("fd")},
        lambda: {"M": Weighted("cs")},
        lambda: {
            "add": om.AddSubtractComp("s", ["ma", "mb"], scaling_factors=[7, 13]),
            "fixed": "k = 0.1 * one",
            "M": "m = k * s + 0.5",
        },
    ],
)
def test_an_affine_function_is_recognised_however_it_is_written(gather):
    master = assemble(pair(TOTAL | gather(), BUDGET)).decomposition.master
    assert master.matrix.toarray().tolist() == [[1.0, 1.0]]
    np.testing.assert_allclose(master.row_upper, 2.5, rtol=1e-13)
    np.testing.assert_allclose(master.start, [0.7 * 1.1, 1.3 * 1.2], rtol=1e-13)


def test_a_component_without_partials_is_differenced_rather_than_taken_for_constant():
    found = solve_joined(assemble(pair(TOTAL | {"M": Weighted(None)}, BUDGET)))
    assert found == pytest.approx(solve_all_in_one(pair(TOTAL | {"M": Weighted("cs")}, BUDGET)))


def test_units_with_offsets_go_into_the_weights_and_the_constant():
    systems = {
        "A": om.ExecComp(["fa = (a - 3)**2", "ta = a**2"], ta={"units": "degC"}),
        "B": om.ExecComp(["fb = (b - 2)**2", "tb = 280 + b**2"], tb={"units": "degK"}),
        "mean": om.ExecComp("t = (ta + tb) / 2", units="degF"),
    }
    prob = sketch(systems | TOTAL, "ab", constraints={"t": {"upper": 5.0, "units": "degC"}})
    assembly = assemble(prob)
    assert kinds(assembly)["t"] == "affine"
    assert_matches_model(prob, assembly)


@pytest.mark.parametrize(
    "equation",
    [
        "m = ma * mb",
        "m = 5 * ma / (1 + mb**2)",
        "m = log(exp(3 * ma) + exp(3 * mb))",
        "m = maximum(ma, 0.5 * mb) + mb",
        "m = abs(ma + mb)",
        "m = ma + mb + 1e-7 * ma * mb",
    ],
)
def test_any_other_function_goes_into_one_block_of_the_master(equation):
    def build():
        return pair(TOTAL | {"M": equation}, BUDGET)

    assembly = assemble(build())
    assert kinds(assembly) == {"f": "affine", "m": "nonlinear"}
    assert [block.in_master for block in assembly.decomposition.blocks] == [False, False, True]
    assert_same_optimum(build)


def test_a_mixed_component_keeps_its_affine_outputs_in_the_quadratic_master():
    def build():
        equations = ["f = fa + fb", "m = ma + mb", "p = ma * mb", "own = 2 * ma + 1"]
        return pair({"all": equations}, BUDGET | {"p": {"upper": 2.0}, "own": {"upper": 4.0}})

    assembly = assemble(build())
    first, _, last = assembly.decomposition.blocks
    assert kinds(assembly) == {"f": "affine", "m": "affine", "p": "nonlinear"}
    assert first.constraint_names == ["own"]
    assert last.variable_names == ["ma", "mb"]
    assert_same_optimum(build)


def test_a_vector_constraint_is_shared_out_entry_by_entry():
    weights = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]])
    rows = om.ExecComp("m = u * ma + v * mb", m=np.ones(3), u=weights[:, 0], v=weights[:, 1])
    decomposition = assemble(pair(TOTAL | {"M": rows}, BUDGET)).decomposition
    assert [block.constraint_names for block in decomposition.blocks] == [["m[0]"], ["m[2]"]]
    assert decomposition.master.row_names == ["m[1]"]


def stacked(equation, **options):
    stack = om.MuxComp(vec_size=2)
    stack.add_var("s", shape=(1,), axis=0)
    rows = om.ExecComp(equation, s=np.ones((2, 1)), m=np.ones((2, 1)), **options)
    return {"ga": "s_0 = ma", "gb": "s_1 = mb", "stack": stack, "M": rows}


@pytest.mark.parametrize(
    ("gather", "names", "expected"),
    [
        (lambda: {"M": ["p = ma**2", "q = mb * b"]}, "pq", [["p"], ["q"]]),
        (lambda: {"M": ["p = ma**2", "q = ma * mb"]}, "pq", [["p"], [], ["q"]]),
        (lambda: stacked("m = s**2", has_diag_partials=True), "m", [["m[0]"], ["m[1]"]]),
        (lambda: stacked("m = s**2 + s[::-1] / 9"), "m", [[], [], ["m[0]", "m[1]"]]),
    ],
)
def test_a_nonlinear_row_of_one_subproblem_is_its_own_constraint(gather, names, expected):
    def build():
        return pair(TOTAL | gather(), {name: {"upper": 3.0} for name in names})

    prob = build()
    assembly = assemble(prob)
    assert [block.constraint_names for block in assembly.decomposition.blocks] == expected
    assert_matches_model(prob, assembly)
    assert_same_optimum(build)


def test_a_design_variable_that_only_linking_functions_read_is_the_masters():
    def build():
        equations = ["f = t + 0.1 * (fa + fb)", "ga = ma - t", "gb = mb - t"]
        return pair({"worst": equations}, {"ga": {"upper": 0}, "gb": {"upper": 0}}, design="abt")

    decomposition = assemble(build()).decomposition
    at = decomposition.master.variable_names.index("t")
    assert at not in decomposition.links
    assert decomposition.master.cost[at] == pytest.approx(1.0)
    assert_same_optimum(build)


def test_a_shared_variable_enters_a_linking_constraint_as_itself():
    def build():
        systems = {"A": "fa = (a - z)**2 + (a - 3)**2", "B": "fb = (b - z)**2 + (b - 2)**2"}
        return sketch(systems | TOTAL | {"M": "m = a + b + 2 * z"}, "abz", constraints=BUDGET)

    master = assemble(build()).decomposition.master
    assert master.variable_names == ["z", "m from A", "m from B"]
    np.testing.assert_allclose(master.matrix.toarray(), [[2.0, 1.0, 1.0]])
    assert_same_optimum(build)


def test_a_function_that_only_looked_affine_is_found_out_and_moved():
    prob = pair(TOTAL | {"M": "m = ma + mb + 50 * maximum(0, 0.01 - (ma - 1.75)**2)**2"}, BUDGET)
    prob.final_setup()
    with Assembly(prob.driver) as assembly:
        assert kinds(assembly)["m"] == "affine"
        prob.run_model()
        assert not assembly.broken_affine()
        prob.set_val("a", 1.5)
        prob.run_model()
        broken = assembly.broken_affine()
    assert broken == {"M"}
    assert kinds(assemble(prob, general=broken)) == {"f": "affine", "m": "nonlinear"}


def test_a_bump_that_the_probes_miss_still_gives_the_right_optimum():
    def build():
        return pair(TOTAL | {"M": "m = ma + mb + 50 * maximum(0, 0.04 - (ma - 1.5)**2)**2"}, BUDGET)

    assert kinds(assemble(build()))["m"] == "affine"
    prob = build()
    found = optimize(prob)
    assert kinds(prob.driver._assembly)["m"] == "nonlinear"
    for name in "ab":
        prob[name] = 0.99 * prob[name]  # SLSQP's line search can fail if it starts at the optimum
    assert found == pytest.approx(solve_all_in_one(prob), rel=1e-5)


def test_a_table_that_refuses_the_probes_is_not_taken_for_affine():
    table, grid = om.MetaModelStructuredComp(), np.linspace(0, 5, 6)
    table.add_input("ma", 1.0, grid)
    table.add_input("mb", 1.0, grid)
    table.add_output("m", 1.0, grid[:, None] + np.maximum(grid, 3 * grid - 6))
    prob = pair(TOTAL | {"M": table}, BUDGET)
    assembly = assemble(prob)
    assert kinds(assembly)["m"] == "nonlinear"
    assert prob.get_val("M.ma") == pytest.approx(1.1)
    assert_matches_model(prob, assembly)


@pytest.mark.parametrize(("bound", "rows"), [(3.0, []), (1.0, ["k"])])
def test_a_constant_constraint_reaches_the_master_only_if_it_is_violated(bound, rows):
    assembly = assemble(pair(TOTAL | {"fixed": "k = 2 * c"}, {"k": {"upper": bound}}))
    master = assembly.decomposition.master
    assert kinds(assembly)["k"] == "constant"
    assert master.row_names == rows
    assert np.all(master.row_upper == -1.0)
