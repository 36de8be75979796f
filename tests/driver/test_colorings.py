"""Partials whose sparsity OpenMDAO samples at the start, where some entries vanish."""

import numpy as np
import openmdao.api as om
import pytest

from openmdao_alc import ALCDriver


class Overhang(om.ExplicitComponent):
    """Each cost also pays for how far the next variable is above 2."""

    def __init__(self, method):
        super().__init__()
        self.method = method

    def setup(self):
        self.add_input("x", np.ones(12))
        self.add_output("costs", np.ones(12))
        self.declare_coloring("*", method=self.method, show_summary=False)

    def compute(self, inputs, outputs):
        x = inputs["x"]
        outputs["costs"] = (x - 4) ** 2 + np.roll(np.where(x.real > 2, x - 2, 0) ** 2, 1)


@pytest.mark.parametrize("method", ["cs", "fd"])
def test_a_coloring_that_lacks_entries_is_done_without(method):
    prob = om.Problem(reports=False, driver=ALCDriver(disp=False))
    prob.model.add_subsystem("part", Overhang(method), promotes=["*"])
    total = om.ExecComp("f = sum(w * costs)", costs=np.ones(12), w=np.tile([1.0, 3.0], 6))
    prob.model.add_subsystem("total", total, promotes=["*"])
    prob.model.add_design_var("x", lower=-10.0, upper=10.0)
    prob.model.add_objective("f")
    prob.setup(force_alloc_complex=True)
    result = prob.run_driver()
    assert result.success, result.message
    assert prob["x"] == pytest.approx(np.tile([2.5, 3.5], 6), rel=1e-5)
