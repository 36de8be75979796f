"""Options that limit a run, and those that a script has kept from another driver."""

import numpy as np
import pytest
from driver.small_models import pair, solve

from openmdao_alc import ALCDriver, CollaborativeDriver, IDFDriver


@pytest.mark.parametrize("driver", [ALCDriver, IDFDriver, CollaborativeDriver])
def test_the_time_limit_ends_a_run_after_the_round_under_way(driver):
    prob = pair()
    prob.driver = driver(disp=False, time_limit=1e-9)
    result = prob.run_driver()
    assert (result.success, result.exit_status, result.iter_count) == (False, "TIME_LIMIT", 1)
    assert "time_limit" in result.message
    assert result.objective == prob["cost"].item()


def test_a_run_that_met_its_time_limit_resumes():
    solve(pair(), "./cases.sql", time_limit=1e-9)
    prob = pair()
    result = solve(prob, hotstart_file="cases.sql", time_limit=600)
    assert result.success and result.objective == pytest.approx(3.5, rel=1e-6)
    assert prob.driver.history.rounds[0] == 2


@pytest.mark.parametrize("allowed", [True, False])
def test_joint_steps_reach_the_method(allowed):
    seen = []

    class Watched(ALCDriver):
        def _settings(self):
            seen.append(super()._settings())
            return seen[-1]

    prob = pair()
    prob.driver = Watched(disp=False, joint_steps=allowed)
    assert prob.run_driver().success
    assert [(s.joint_steps, s.deadline) for s in seen] == [(allowed, np.inf)]
