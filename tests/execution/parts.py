"""Small models that misbehave on request, and the means to compare two runs exactly."""

import hashlib
import os
import sys
import time
from pathlib import Path

import numpy as np
import openmdao.api as om
import psutil

from openmdao_alc import ALCDriver

CENTRES = (1.0, 2.0, 4.0)
OPTIMUM = 16 / 3
"""The sum of (x - centre)^2 with x0 + x1 + x2 <= 3: each x gives way by 4/3."""


class Part(om.ExplicitComponent):
    """A square. `hook` is called with the component in each evaluation."""

    def initialize(self):
        self.options.declare("centre")
        self.options.declare("hook", None, recordable=False)
        self.calls = 0

    def setup(self):
        self.add_input("x", 0.5)
        self.add_output("cost")
        self.add_output("use")
        self.declare_partials("cost", "x")
        self.declare_partials("use", "x", val=1.0)

    def compute(self, inputs, outputs):
        self.calls += 1
        if self.options["hook"]:
            self.options["hook"](self)
        outputs["cost"] = self.square(float(inputs["x"][0]) - self.options["centre"])
        outputs["use"] = inputs["x"]

    def square(self, value):
        return value**2

    def compute_partials(self, inputs, partials):
        partials["cost", "x"] = 2 * (inputs["x"] - self.options["centre"])


class ExternalPart(Part, om.ExternalCodeComp):
    """Every instance uses the same two files, and leaves time for another to overwrite them."""

    def initialize(self):
        super().initialize()
        self.options.declare("folder", ".")
        self.options.declare("script", "sleep 0.02; awk '{printf \"%.17g\", $1 * $1}' $0 >$1")

    def setup(self):
        super().setup()
        self.files = [os.path.join(self.options["folder"], name) for name in ("in.txt", "out.txt")]
        self.options["external_input_files"] = self.files[:1]
        self.options["external_output_files"] = self.files[1:]
        self.options["command"] = ["sh", "-c", self.options["script"], *self.files]
        self.options["poll_delay"] = 0.005

    def square(self, value):
        Path(self.files[0]).write_text(repr(value))
        om.ExternalCodeComp.compute(self, None, None)
        return float(Path(self.files[1]).read_text())


def squares(kind=Part, prob=None, **options):
    prob = prob or om.Problem(reports=False)
    total = om.ExecComp(["cost = cost0 + cost1 + cost2", "use = use0 + use1 + use2"])
    for j, centre in enumerate(CENTRES):
        outputs = [("cost", f"cost{j}"), ("use", f"use{j}")]
        prob.model.add_subsystem(f"part{j}", kind(centre=centre, **options), None, None, outputs)
        prob.model.add_design_var(f"part{j}.x", lower=-10, upper=10)
    prob.model.add_subsystem("total", total, promotes=["*"])
    prob.model.add_objective("cost")
    prob.model.add_constraint("use", upper=3.0)
    return prob.setup()


def solve(prob, **options):
    prob.driver = ALCDriver(**{"disp": False} | options)
    prob.run_driver()
    return prob


def bits(prob):
    """Return all that a run gave, but its times."""
    result, history = prob.driver.result, prob.driver.history
    arrays = [history.objective, history.inconsistency, *history.design.values()]
    arrays += [prob.model.get_nonlinear_vectors()[1].asarray(), *result.prices.values()]
    return {
        "status": result.exit_status,
        "rounds": result.iter_count,
        "evaluations": result.evaluations,
        "gradients": result.gradients,
        "objective": result.objective,
        "numbers": hashlib.sha1(np.concatenate(arrays, axis=None).tobytes()).hexdigest(),
    }


def cases(path):
    """Return the source and the outputs of each case in a recorder's file, in order."""
    reader = om.CaseReader(path)
    found = [reader.get_case(name) for name in reader.list_cases(out_stream=None)]
    return [(c.source, {k: v.tolist() for k, v in (c.outputs or {}).items()}) for c in found]


def environment(**more):
    """Return the environment of a script that imports this module."""
    paths = [str(Path(__file__).parents[1]), str(Path(__file__).parents[2])]
    return os.environ | {"PYTHONPATH": os.pathsep.join([*paths, *sys.path[1:]])} | more


def living(processes):
    def lives(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if lives(process)]


def wait_until(condition, seconds=90):
    """The limit is there only so that a fault cannot hang the tests."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
