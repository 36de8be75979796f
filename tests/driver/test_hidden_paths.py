"""Subsystems that pass values to each other through a file or a global."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import solve
from models.checks import assemble
from models.sketch import sketch

from openmdao_alc import ALCDriver


class Code(om.ExplicitComponent):
    """cost = (x - aim)^2. It `writes` x to a file, and is drawn to the x of those it `reads`."""

    def __init__(self, number, aim, writes=None, reads=(), noise=0.0):
        super().__init__()
        self.x, self.cost, self.aim = f"x{number}", f"f{number}", aim
        self.writes, self.reads, self.noise = writes, reads, noise
        self.random, self.calls = np.random.default_rng(number), 0

    def setup(self):
        self.add_input(self.x)
        self.add_output(self.cost)
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        self.calls += 1
        x, files = inputs[self.x].item(), [Path(name) for name in self.reads]
        pulls = [(x - float(file.read_text())) ** 2 for file in files if file.exists()]
        outputs[self.cost] = (x - self.aim) ** 2 + sum(pulls) + self.noise * self.random.normal()
        if self.writes:
            Path(self.writes).write_text(repr(x))


def codes(*settings, **solvers):
    systems = {f"c{j}": Code(j, **given) for j, given in enumerate(settings)}
    total = "f = " + " + ".join(code.cost for code in systems.values())
    return sketch(systems | {"total": total}, [code.x for code in systems.values()], **solvers)


def calls(prob):
    return [code.calls for code in prob.model.system_iter(typ=Code)]


MESH, FLOW, OTHER = {"aim": 3.0, "writes": "mesh"}, {"aim": 0.0, "reads": ["mesh"]}, {"aim": 5.0}
"""Together, MESH and FLOW cost 3 at x = (2, 1)."""


@pytest.mark.parametrize("workers", [1, 2])
def test_a_writer_and_its_reader_are_joined_and_the_rest_stays_apart(workers):
    prob = codes(MESH, OTHER, FLOW)
    with pytest.warns(om.DriverWarning, match="'c2' reads a file or a global that 'c0' writes"):
        result = solve(prob, workers=workers, private_folders=True)
    assert result.success and result.objective == pytest.approx(3, rel=1e-6)
    assert prob.driver.partition.subproblems == {"c0": ["c0", "c2"], "c1": ["c1"]}


def test_a_chain_and_a_reader_of_two():
    flow, post = FLOW | {"writes": "flow"}, {"aim": 0.0, "reads": ["flow", "load"]}
    prob = codes(MESH, {"aim": 4.0, "writes": "load"}, flow, post, OTHER)
    result = solve(prob)
    rows = np.r_[np.eye(4), [[1, 0, -1, 0], [0, 0, 1, -1], [0, 1, 0, -1]]]
    least = np.linalg.lstsq(rows, [3, 4, 0, 0, 0, 0, 0], rcond=None)[1].item()
    assert result.success and result.objective == pytest.approx(least, rel=1e-6)
    assert list(prob.driver.partition.subproblems) == ["c0", "c4"]


def test_many_pairs_are_found_at_a_few_evaluations_each():
    count = 16
    meshes = [MESH | {"writes": f"mesh{j}"} for j in range(count)]
    prob = codes(*meshes, *(FLOW | {"reads": [f"mesh{j}"]} for j in range(count)))
    paths = assemble(prob).find_hidden_paths()
    assert [path[:2] for path in paths] == [(j, count + j) for j in range(count)]
    assert max(calls(prob)) <= 20 + 3 * np.log2(2 * count)


def test_a_model_without_one_costs_two_evaluations_a_block():
    prob = codes(*[OTHER] * 5)
    assembly = assemble(prob)
    before, values = np.array(calls(prob)), assembly.model.outputs.copy()
    assert assembly.find_hidden_paths() == []
    assert max(calls(prob) - before) == 2
    assert assembly.model.outputs.tolist() == values.tolist()


@pytest.mark.parametrize("noise", [1e-8, 1e-2])
def test_noise_and_a_common_scratch_file_are_no_path(noise):
    prob = codes(*[{"aim": 2.0, "noise": noise, "writes": "scratch"}] * 12)
    assert assemble(prob).find_hidden_paths() == []


def test_a_partition_that_parts_them_is_refused_by_name():
    with pytest.raises(ValueError, match=r"'flow' reads .* 'mesh' writes.*partition option"):
        solve(codes(MESH, FLOW), partition={"mesh": ["c0"], "flow": ["c1"]})


def test_feedback_through_a_file_is_refused_by_name():
    prob = codes(FLOW, OTHER, MESH, nonlinear_solver=om.NonlinearBlockGS(iprint=-1))
    with pytest.raises(ValueError, match="'c0' reads a file or a global that 'c2' writes"):
        solve(prob)


def test_a_joined_model_shows_its_partition_and_resumes():
    prob = codes(MESH, OTHER, FLOW)
    prob.driver = ALCDriver()
    assert "is joined, for 'c2' reads" in prob.driver.partition.table()
    solve(codes(MESH, OTHER, FLOW), "./cases.sql", maxiter=1)
    prob = codes(MESH, OTHER, FLOW)
    result = solve(prob, hotstart_file="cases.sql")
    assert result.success and result.objective == pytest.approx(3, rel=1e-6)
    assert prob.driver.history.rounds[0] == 2
