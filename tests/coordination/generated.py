"""Seeded families of decomposed problems, each with one optimum and a known feasible point."""

from dataclasses import replace

import numpy as np
from coordination.plain import ComplexStep, block, decompose
from scipy import sparse

from openmdao_alc.coordination.data.structure import Decomposition


def _family(seed, make_functions, draw_point, bounds):
    """Blocks in a ring of couplings, with shared variables, two budgets and a linking equality.

    A block's variables are the shared ones, its copy of its neighbour's output, and its own.
    """
    rng = np.random.default_rng(seed)
    count, shared = rng.integers(2, 6), rng.integers(1, 4)
    common, outputs = draw_point(rng, shared), draw_point(rng, count)
    first_common = draw_point(rng, shared)
    blocks, terms = [], []
    for index in range(count):
        own = draw_point(rng, rng.integers(3, 8))
        feasible = np.concatenate([common, [outputs[index - 1]], own])
        cost, limits, output, shares = make_functions(rng, feasible, outputs[index])
        terms.append(shares(feasible))

        def function(z, cost=cost, limits=limits, output=output, shares=shares):
            return cost(z), limits(z), z[: shared + 1], output(z), shares(z)

        supports = shared + count + 3 * index + np.arange(3)
        links = [*range(shared), shared + (index - 1) % count, shared + index, *supports]
        start = np.concatenate([first_common, draw_point(rng, 1 + len(own))])
        copies = [*range(shared + 1), -1, -1, -1, -1]
        blocks.append(block(f"part{index}", function, start, *bounds, links, copies))
    rows = np.hstack([np.zeros((3, shared + count)), np.tile(np.eye(3), count)])
    totals = np.sum(terms, axis=0)
    room = np.array([0.02, rng.choice([0.05, 30.0]), 0.0]) * np.abs(totals)
    return decompose(blocks, rows, [-np.inf, -np.inf, totals[2]], totals + room)


def convex(seed):
    """Quadratic and log-sum-exp costs, convex limits and budgets, and affine equalities."""

    def make_functions(rng, feasible, produced):
        count = len(feasible)

        def bowl():
            root, centre = rng.normal(size=(count, count)) / count**0.5, rng.normal(size=count)
            return lambda z: (root @ (z - centre)) @ (root @ (z - centre)) + 0.05 * z @ z

        cost, limit, first, second = bowl(), bowl(), bowl(), bowl()
        soft, planes = rng.normal(size=(4, count)), rng.normal(size=(4, count))
        room = rng.uniform(0.05, 1.5, 3)
        return (
            lambda z: cost(z) + np.log(np.exp(soft @ z).sum()),
            lambda z: np.hstack([limit(z) - limit(feasible), planes[:2] @ (z - feasible)]) - room,
            lambda z: produced + planes[2] @ (z - feasible),
            lambda z: np.hstack([first(z), second(z), planes[3] @ z]),
        )

    return _family(seed, make_functions, lambda rng, count: rng.normal(size=count), (-4.0, 4.0))


def power_laws(seed):
    """Sums of products of powers, as in sizing: curved everywhere, and far from quadratic."""

    def make_functions(rng, feasible, produced):
        count = len(feasible)

        def posynomial(terms):
            powers = rng.integers(-2, 4, (terms, count)) * (rng.random((terms, count)) < 0.35)
            factors = rng.uniform(0.2, 1.0, terms)
            return lambda z: factors @ np.exp(powers @ np.log(z / feasible)) / factors.sum()

        cost, first, second = posynomial(2 * count), posynomial(3), posynomial(3)
        limits, room = [posynomial(2) for _ in range(3)], rng.uniform(1.05, 2.0, 3)
        slopes, size = rng.uniform(0.2, 1.0, count), 10 ** rng.uniform(-1, 1)
        powers = rng.uniform(-1.0, 1.0, count)
        return (
            lambda z: size * (cost(z) + 0.05 * (z + 1 / z).sum()),
            lambda z: np.hstack([limit(z) for limit in limits]) / room - 1,
            lambda z: produced * np.prod((z / feasible) ** powers),
            lambda z: np.hstack([first(z), second(z), slopes @ np.log(z)]),
        )

    return _family(
        seed, make_functions, lambda rng, count: 2 ** rng.uniform(-1, 1, count), (0.05, 20.0)
    )


def rescaled(decomposition, seed, offset=0.0):
    """Return the same problem in other units, 1e-4 to 1e4 times the old, and the objective's."""
    rng = np.random.default_rng(seed)

    def units(count):
        return 10 ** rng.uniform(-4, 4, count)

    master = decomposition.master
    objective, design, rows = units(1)[0], units(len(master.start)), units(len(master.row_lower))
    blocks = []
    for one in decomposition.blocks:
        variables, limits = units(len(one.start)), units(len(one.constraint_lower))
        variables[one.copies[one.copies >= 0]] = design[one.links[one.copies >= 0]]
        responses = np.concatenate([[objective], limits, design[one.links]])
        shift = objective * offset * (np.arange(len(responses)) == 0)

        def function(z, one=one, variables=variables, responses=responses, shift=shift):
            return responses * one.functions.values(z / variables) + shift

        blocks.append(
            replace(
                one,
                functions=ComplexStep(function),
                start=one.start * variables,
                lower=one.lower * variables,
                upper=one.upper * variables,
                constraint_lower=one.constraint_lower * limits,
                constraint_upper=one.constraint_upper * limits,
            )
        )
    master = replace(
        master,
        start=master.start * design,
        lower=master.lower * design,
        upper=master.upper * design,
        cost=master.cost * objective / design,
        matrix=sparse.csr_array(rows[:, None] * master.matrix.toarray() / design),
        row_lower=master.row_lower * rows,
        row_upper=master.row_upper * rows,
    )
    return Decomposition(blocks, master), objective
