"""Clones, moves and deaths change no bit. The hosts here are in one process, which is quick."""

import itertools
import pickle
import threading

import numpy as np
import openmdao.api as om
import pytest
from execution.parts import bits, solve
from models import generator, zoo
from scipy import sparse
from scipy.sparse.linalg import splu

from openmdao_alc.adapter.clone import dumps
from openmdao_alc.execution import dispatcher, host, site
from openmdao_alc.execution.balance import rebalance
from openmdao_alc.problems import allocation, three_beams


class Clones:
    """A crew of clones, one of which dies after every fifth order."""

    mortal = True

    def __init__(self, home, size, *_):
        self.size, self.clone = size, dumps(home)
        self.hosts = [pickle.loads(self.clone) for _ in range(size)]
        self.orders, self.count = [], itertools.count(1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def send(self, number, order):
        self.orders.append((number, pickle.dumps(order)))

    def receive(self):
        number, order = self.orders.pop()
        reply = self.hosts[number].serve(pickle.loads(order), "a clone")
        if next(self.count) % 5 == 0:
            self.hosts[number] = pickle.loads(self.clone)
            return number, dispatcher.Death("was dropped")
        return number, pickle.loads(pickle.dumps(reply))


@pytest.fixture
def restless(monkeypatch):
    random = np.random.default_rng(0)

    def shuffle(owners, seconds, hosts, fixed):
        moving = [block for block in owners if block not in fixed and random.random() < 0.5]
        return {block: (owners[block] + 1) % hosts for block in moving}

    monkeypatch.setattr(site, "Processes", Clones)
    monkeypatch.setattr(dispatcher, "rebalance", shuffle)


MODELS = {name: build for name, build in zoo.KINDS.items() if name != "external_code"} | {
    "three_beams": three_beams.build,
    "allocation": allocation.build,
    **{f"random_{seed}": lambda seed=seed: generator.build(seed)[0] for seed in range(4)},
}


@pytest.mark.parametrize("name", MODELS)
def test_blocks_that_move_between_dying_clones_give_the_serial_bits(name, restless):
    serial = bits(solve(MODELS[name](), maxiter=6))
    with pytest.warns(om.DriverWarning, match="was dropped"):
        assert bits(solve(MODELS[name](), maxiter=6, workers=2)) == serial


@pytest.mark.filterwarnings("ignore:.*was dropped")
@pytest.mark.parametrize("unsaved_seconds", [0.0, 1e9])
def test_recovery_from_saved_states_or_from_the_first_task(unsaved_seconds, restless, monkeypatch):
    monkeypatch.setattr(host, "_UNSAVED_SECONDS", unsaved_seconds)
    monkeypatch.setattr(host, "_WORK_PER_SAVE", 0.0)
    monkeypatch.setattr(dispatcher, "rebalance", lambda *_: {})
    serial = solve(zoo.loop_left_to_the_root(), record_subproblems=True)
    parallel = solve(zoo.loop_left_to_the_root(), record_subproblems=True, workers=2)
    assert bits(parallel) == bits(serial)
    for number in serial.driver.history.rounds:
        ours, theirs = (p.driver.history.iterations("first", number) for p in (parallel, serial))
        np.testing.assert_equal(tuple(ours), tuple(theirs))


def test_a_clone_keeps_views_and_factorizations():
    table = np.asfortranarray(np.arange(12.0).reshape(3, 4))
    matrix = sparse.csc_array([[0.0, 2, 1], [3, 0, 1], [1, 5, 0]])
    whole, row, factors = pickle.loads(dumps((table, table[1, ::-1], splu(matrix))))
    whole[1, 3] = -1.0
    assert row.tolist() == [-1, 6, 5, 4]
    np.testing.assert_allclose(matrix @ factors.solve(np.array([1.0, 2, 3])), [1, 2, 3])
    with pytest.raises(TypeError, match="lock"):
        dumps(threading.Lock())


@pytest.mark.parametrize("seed", range(30))
def test_balancing_comes_near_the_least_possible_load(seed):
    random = np.random.default_rng(seed)
    hosts, count = random.integers(2, 6), random.integers(2, 60)
    seconds = dict(enumerate(random.lognormal(0, 1, count)))
    owners = dict.fromkeys(seconds, 0)
    owners |= rebalance(owners, seconds, hosts)
    loads = np.bincount(list(owners.values()), list(seconds.values()), hosts)
    # No single move helps a host that is ahead of the idlest by less than its lightest block.
    lightest = min(seconds[block] for block in owners if owners[block] == loads.argmax())
    assert 0.95 * loads.max() <= loads.min() + lightest


def test_balancing_swaps_and_leaves_alone():
    owners, seconds = {0: 0, 1: 0, 2: 1, 3: 1}, {0: 3.0, 1: 3.0, 2: 2.0, 3: 2.0}
    assert rebalance(owners, seconds, 2, fixed={0, 3}) == {1: 1, 2: 0}
    assert rebalance(owners, seconds, 2, fixed={0, 1}) == {}
    assert rebalance(owners, {0: 1.02, 1: 1.02, 2: 1.0, 3: 1.0}, 2) == {}
    assert rebalance(owners, {block: 1e-4 * cost for block, cost in seconds.items()}, 2) == {}
