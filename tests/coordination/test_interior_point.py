"""Joint steps by IPOPT."""

import threading

import numpy as np
import pytest
from coordination.generated import convex, power_laws
from coordination.plain import all_in_one, block, decompose, solve

from openmdao_alc.coordination.data.records import Halt, Status
from openmdao_alc.coordination.data.structure import EvaluationError
from openmdao_alc.coordination.methods.joint import interior
from openmdao_alc.coordination.methods.joint.interior import interior_point


def stuck(session):
    raise Halt(Status.STALLED)


@pytest.mark.parametrize("family", [convex, power_laws])
@pytest.mark.parametrize("seed", range(2))
def test_ipopt_alone_reaches_the_optimum_in_silence(family, seed, monkeypatch, capfd, tmp_path):
    monkeypatch.setattr(interior, "idf", stuck)
    monkeypatch.chdir(tmp_path)
    rounds = []
    outcome = solve(family(seed), interior_point, rounds.append, tol=1e-3, joint_steps=False)
    assert outcome.status is Status.SUCCESS, outcome.message
    assert outcome.best.objective == pytest.approx(all_in_one(family(seed)).objective, rel=1e-3)
    assert all(record.joint for record in rounds)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_it_recovers_a_model_that_is_not_split_and_whose_derivatives_gain_entries():
    def function(z):
        if z[0].real > 2.5:
            raise EvaluationError("too far")
        return (z - 2) @ (z - 2), z[0] ** 2 + np.where(z[1].real > 0, z[1], 0) ** 2 - 2

    outcome = solve(decompose([block("b", function, [0.5, -1.0])]), stuck)
    assert outcome.status is Status.SUCCESS, outcome.message
    assert outcome.best.solutions[0].point == pytest.approx([1, 1], rel=1e-5)


def test_the_model_runs_in_the_callers_thread_and_its_exception_leaves_no_other():
    threads, before = [], threading.active_count()

    def function(z):
        threads.append(threading.current_thread())
        if threading.active_count() > before and len(threads) > 12:
            raise KeyError("lost")
        return [(z - 2) @ (z - 2) + z[0] ** 4]

    with pytest.raises(KeyError, match="lost"):
        solve(decompose([block("b", function, [5.0, -1.0])]), interior_point)
    assert set(threads) == {threading.current_thread()}
    assert threading.active_count() == before
