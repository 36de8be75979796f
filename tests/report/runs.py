"""Runs to report on."""

from argparse import ArgumentParser
from functools import cache

import openmdao.api as om

from openmdao_alc import ALCDriver
from openmdao_alc.command.main import register
from openmdao_alc.problems import allocation, three_beams

AWKWARD = ("_hidden", "<script>alert('1')</script> & \"co\"", r"$\notlatex{$ 重量")
"""Names for three subproblems, which a legend, a page and mathtext would each misread."""


def alc(line, *arguments):
    """Run ``openmdao alc`` in this process."""
    declare, execute, _ = register()
    declare(parser := ArgumentParser(prog="openmdao alc"))
    execute(parser.parse_args(line.split()), list(arguments))


def history_of(prob, **options):
    prob.driver = ALCDriver(disp=False, **options)
    prob.run_driver()
    return prob.driver.history


@cache
def beams():
    return history_of(three_beams.build())


@cache
def blocks(count):
    return history_of(allocation.build(count))


@cache
def awkward():
    partition = {name: [f"block{j}"] for j, name in enumerate(AWKWARD)}
    return history_of(allocation.build(3), partition=partition)


class Fragile(om.ExplicitComponent):
    """f = (x - y)^2 + y^2, until it has been called `lives` times."""

    def initialize(self):
        self.options.declare("lives", default=10**9)
        self.options.declare("error", default=RuntimeError)

    def setup(self):
        self.add_input("x", 3.0)
        self.add_input("y", 2.0)
        self.add_output("f")
        self.declare_partials("f", "*", method="cs")
        self.add_design_var("x", lower=1.0, upper=5.0)

    def compute(self, inputs, outputs):
        self.options["lives"] -= 1
        if self.options["lives"] < 0:
            raise self.options["error"]("the <licence> has run out")
        outputs["f"] = (inputs["x"] - inputs["y"]) ** 2 + inputs["y"] ** 2


def fragile(reports=False, **options):
    prob = om.Problem(reports=reports)
    prob.model.add_subsystem("a", Fragile(**options), promotes_inputs=["y"])
    prob.model.add_subsystem("b", Fragile(), promotes_inputs=["y"])
    prob.model.add_subsystem("total", om.ExecComp("f = a + b"))
    prob.model.connect("a.f", "total.a")
    prob.model.connect("b.f", "total.b")
    prob.model.add_design_var("y", lower=-5.0, upper=5.0)
    prob.model.add_objective("total.f")
    prob.driver = ALCDriver(disp=False)
    prob.setup()
    return prob
