import runpy
from pathlib import Path

import pytest
from models import outside
from models.checks import (
    assemble,
    assert_matches_model,
    objective_of,
    optimize,
    solve_all_in_one,
    total_derivatives,
)

PACKAGES = {"oas": "openaerostruct", "dymos": "dymos"}


def build(name):
    pytest.importorskip(PACKAGES.get(name.split("_")[0], "openmdao"))
    return outside.build(name)


@pytest.mark.parametrize("name", outside.CASES)
def test_blocks_agree_with_the_whole_model(name):
    prob = build(name)
    assembly = assemble(prob)
    assert len(assembly.partition.subproblems) >= outside.CASES[name].subproblems
    assert_matches_model(prob, assembly, 1e-5)


@pytest.mark.filterwarnings("ignore:.*solved as one subproblem")
@pytest.mark.parametrize("name", outside.CASES)
def test_a_bare_driver_finds_the_optimum(name):
    assert optimize(build(name)) == pytest.approx(outside.CASES[name].optimum, rel=1e-5)


def test_a_wing_is_linked_by_its_twist_and_not_by_its_mesh():
    partition = assemble(build("oas_aero_multipoint")).partition
    assert partition.subproblems == {f"pt{i}": [f"pt{i}", "wing"] for i in range(3)}
    assert [(link.name, link.size) for link in partition.links] == [("wing.twist_cp", 2)]


def test_partials_that_an_earlier_caller_had_no_use_for_come_back():
    prob = build("oas_aerostruct")
    totals = total_derivatives(build("oas_aerostruct"))
    prob.run_model()
    prob.compute_totals("wing.structural_mass", "wing.thickness_cp")
    assert_matches_model(prob, assemble(prob), 1e-6, totals)


def test_each_phase_is_a_subproblem():
    names = list(assemble(build("dymos_cannonball")).partition.subproblems)
    assert names == ["ball", "traj.phases.up", "traj.phases.down"]


def test_phases_can_be_named_as_subproblems():
    prob = build("dymos_cannonball")
    phases = {"up": ["ball", "traj.phases.up"], "down": ["traj.phases.down"]}
    assembly = assemble(prob, partition=phases)
    assert [function.kind for function in assembly.partition.functions] == ["affine"] * 5
    assert_matches_model(prob, assembly, 1e-6)
    optimum = outside.CASES["dymos_cannonball"].optimum
    assert optimize(prob, partition=phases) == pytest.approx(optimum, rel=1e-5)


def test_the_example_agrees_with_an_all_in_one_optimizer():
    pytest.importorskip("openaerostruct")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "multipoint_wing.py"))
    prob = example["prob"]
    assert len(prob.driver.partition.subproblems) == 3
    assert objective_of(prob) == pytest.approx(solve_all_in_one(example["build"]()), rel=1e-5)
