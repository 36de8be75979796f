"""Who waits for whom: the notice of a slow subproblem, and the order of calls among ranks."""

import sys
from pathlib import Path

import numpy as np
import pytest
from execution.parts import OPTIMUM, solve, squares, wait_until

from openmdao_alc.execution import watchdog
from openmdao_alc.execution.calls import parents


@pytest.mark.skipif(sys.platform != "linux", reason="the workers must inherit the patches")
def test_a_slow_subproblem_is_named_while_the_round_waits(monkeypatch):
    def stall(part):
        if part.name == "part1" and part.calls == 5:
            wait_until(lambda: "for subproblem 'part1', in worker" in Path("stderr").read_text())

    monkeypatch.setattr(watchdog, "LEAST_WAIT", 0.05)
    with open("stderr", "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        prob = solve(squares(hook=stall), workers=2, start_method="fork")
    assert prob.driver.result.objective == pytest.approx(OPTIMUM)
    assert "has waited" in Path("stderr").read_text()


def nested_sets(random, ranks):
    """Yield `ranks`, and the sets into which parallel groups within each other might divide it."""
    yield ranks
    if len(ranks) > 1 and random.random() < 0.8:
        cuts = random.choice(range(1, len(ranks)), random.integers(1, len(ranks)), replace=False)
        for part in np.split(np.array(ranks), np.sort(cuts)):
            yield from nested_sets(random, tuple(part.tolist()))


@pytest.mark.parametrize("seed", range(10))
def test_a_call_reaches_every_rank_of_its_set_through_that_set(seed):
    teams = list(nested_sets(np.random.default_rng(seed), tuple(range(12))))
    above = parents(teams)
    for team in teams:
        assert all(above[rank] in team and above[rank] < rank for rank in team[1:])
