import numpy as np
import openmdao.api as om
import pytest
from models.sketch import sketch

from openmdao_alc.adapter.refs import set_constraint_ref


def test_a_constraint_with_arrays_for_bounds_can_be_rescaled_again_and_again():
    bowl = om.ExecComp(["f = sum((x - 3)**2)", "g = 1 * x"], x=np.ones(2), g=np.ones(2))
    prob = sketch({"bowl": bowl}, "x", constraints={"g": {"upper": np.array([1.0, 2.0])}})
    prob.driver = om.ScipyOptimizeDriver(disp=False, tol=1e-10)
    for ref in np.array([[4.0, 0.5], [0.1, 3.0]]):
        set_constraint_ref(prob.model, "g", ref)
        assert prob.run_driver().success
        assert prob["x"] == pytest.approx([1, 2])
        assert prob.driver.get_constraint_values()["g"] == pytest.approx([1, 2] / ref)
