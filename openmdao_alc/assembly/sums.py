"""Find the sums within nonlinear linking functions, such as a total cost over a total mass.

A sum becomes a master variable, defined by a row of the quadratic master. The block of nonlinear
functions then has a variable for the sum, and none for its terms.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from ..adapter.graph import Model
from ..adapter.system import Snapshot
from ..coordination.data.structure import Array
from ..evaluation.program import Program, Sum
from .affine import REACHES, TOLERANCE, affine_sums, inputs_that_matter
from .probes import Bounds, are_formulas, probe_bounds, probing, sizes_of, step_within

LEAST_TERMS = 3
"""A sum inside a component is not worth a variable and a row with fewer terms than this."""
LEAST_PROBES = 4
"""The least number of points whose slopes must agree."""
SHORT_STEP = 1e-6
"""The relative step over which a probe's values must bear out its slopes."""


def split_off_sums(
    model: Model, bounds: Bounds, linking: set[int], results: Sequence[int], general: frozenset[str]
) -> tuple[list[int], set[int], dict[int, Sum]]:
    """Return the components that `results` need, their inputs, and those inputs that are sums.

    Other linking components compute these sums, and need not be run.
    """
    graph = model.graph
    core = graph.producers(results)
    known: dict[tuple[int, ...], dict[int, Sum]] = {}

    def as_sums(number: int, entries: tuple[int, ...]) -> dict[int, Sum]:
        if entries not in known:
            members = sorted(graph.feeding([number], linking))
            trusted = graph.components[number].path not in general and core.isdisjoint(members)
            known[entries] = affine_sums(model, bounds, members, entries) if trusted else {}
        found = known[entries]
        terms = {term for total in found.values() for term in total.terms}
        return found if len(found) == len(entries) < len(terms) else {}

    while True:
        inputs = inputs_that_matter(model, sorted(core), results) or graph.needs(core)
        more = linking.intersection(tie for n in core for tie in graph.components[n].ties) - core
        sums: dict[int, Sum] = {}
        for number, entries in groupby(sorted(inputs), graph.producer.__getitem__):
            if number in linking:
                found = as_sums(number, tuple(entries))
                sums |= found
                if not found:
                    more.add(number)
        if not more:
            break
        core |= more

    members = sorted(graph.feeding(core, linking))
    plain = inputs_that_matter(model, members, results) or graph.needs(members)
    return (sorted(core), inputs, sums) if len(inputs) < len(plain) else (members, plain, {})


def inner_sums(
    model: Model,
    bounds: Bounds,
    members: Sequence[int],
    inputs: Sequence[int],
    results: Sequence[int],
) -> list[Sum]:
    """Return the sums of `inputs` that `members` form for themselves, as in ``(a + b + c)**2``.

    The slopes by the terms of such a sum keep their proportions everywhere. Its first term has the
    weight 1, so that the components give the same if that input is the sum and the others are zero.
    """
    if len(inputs) < LEAST_TERMS:
        return []
    within = probe_bounds(model, bounds, members, inputs)
    program = Program(model, members, inputs, [Sum({entry: 1.0}) for entry in results], within)
    with probing(model, program.entries):
        probes = _probe(program, model.outputs[inputs], within)
        if len(probes) < LEAST_PROBES:
            return []
        groups = _proportional(np.vstack([slopes for _, _, slopes in probes]))
        if not are_formulas(model, members):  # a sum and zeros may lie outside the terms' bounds
            held = np.isfinite(bounds[0][inputs]) | np.isfinite(bounds[1][inputs])
            groups = [group for group in groups if not held[group[0]].any()]
        for point, values, slopes in probes if groups else ():
            gathered = point.copy()
            for columns, weights in groups:
                gathered[columns] = 0.0
                gathered[columns[0]] = weights @ point[columns]
            size = np.abs(values) + np.abs(slopes) @ np.abs(point)
            if not np.all(np.abs(program.trial(gathered) - values) <= TOLERANCE * size):
                return []
        return [
            Sum({inputs[at]: float(weight) for at, weight in zip(columns, weights, strict=True)})
            for columns, weights in groups
        ]
    return []


def inner_sums_hold(
    model: Model, members: Sequence[int], sums: Mapping[int, Sum], results: Sequence[int]
) -> bool:
    """Tell whether `sums` alone give the `results` and the slopes of the model's last run."""
    inputs = [entry for total in sums.values() for entry in total.terms]
    program = Program(model, members, inputs, [Sum({entry: 1.0}) for entry in results])
    point, values = model.outputs[inputs], model.outputs[results]
    if not np.isfinite(np.r_[point, values]).all():
        return True  # which is a fault of another kind
    gathered, spread, first = np.zeros(len(inputs)), [], 0
    for total in sums.values():
        gathered[first] = value_of(total, model.outputs)
        spread += [first] * len(total.terms)
        first += len(total.terms)
    weights = np.array([weight for total in sums.values() for weight in total.terms.values()])

    as_run, hold = Snapshot(model), False
    with probing(model, program.entries):
        slopes = program.jacobian(point)
        size = np.abs(values) + np.abs(slopes) @ np.abs(point)
        errors = np.abs(program.trial(gathered) - values)
        errors += np.abs(slopes - slopes[:, spread] * weights) @ np.abs(point)
        hold = bool(np.all(errors <= 100 * TOLERANCE * size))
    as_run.restore()
    return hold


def value_of(total: Sum, outputs: Array) -> float:
    """Return a sum of the model's `outputs`."""
    weights = np.fromiter(total.terms.values(), float)
    return float(weights @ outputs[list(total.terms)]) + total.constant


def zeroed(sums: Mapping[int, Sum]) -> dict[int, float]:
    """Return the values that the terms of inner sums have while the first stands for them all."""
    return {entry: 0.0 for total in sums.values() for entry in list(total.terms)[1:]}


def _probe(program: Program, start: Array, bounds: Bounds) -> list[tuple[Array, Array, Array]]:
    """Return points with their values and exact slopes. Many functions need their inputs' signs."""
    program.values(start)
    if not program.linearization.exact:
        return []
    sizes, random = sizes_of(start), np.random.default_rng(0)
    points = [start]
    for reach in REACHES:
        spread = random.uniform(-1.0, 1.0, len(start))
        points += [
            start + reach * sizes * spread,
            np.where(start, start, 1) / (1 + reach) ** spread,
        ]
    probes = []
    for point in np.clip(points, *bounds):
        with probing():
            values, slopes = program.values(point), program.jacobian(point)
            step = SHORT_STEP * sizes_of(point) * random.uniform(0.5, 1.0, len(point))
            step = step_within(point, step, bounds)
            # Beyond the domain of a root or a logarithm, a complex step gives finite nonsense.
            error = np.abs(program.trial(point + step) - values - slopes @ step)
            allowed = 0.1 * np.abs(slopes) @ np.abs(step) + TOLERANCE * np.abs(values)
            if np.isfinite(slopes).all() and np.all(error <= allowed):
                probes.append((point, values, slopes))
    return probes


def _proportional(slopes: Array) -> list[tuple[list[int], Array]]:
    """Return the sets of columns that are multiples of their first, with the factors."""
    slopes = slopes / sizes_of(np.abs(slopes).max(axis=1, keepdims=True))
    used = np.flatnonzero(np.count_nonzero(slopes, axis=0) >= LEAST_PROBES)
    lengths = np.linalg.norm(slopes, axis=0)
    directions = slopes[:, used] / lengths[used]
    # Sorting by one projection brings equal directions together.
    keys = np.random.default_rng(0).normal(size=len(slopes)) @ directions
    order = np.argsort(np.abs(keys))
    steps = np.diff((directions * np.sign(keys))[:, order], axis=1)
    breaks = np.flatnonzero(np.abs(steps).max(axis=0) > TOLERANCE) + 1
    groups = []
    for columns in sorted(sorted(part.tolist()) for part in np.split(used[order], breaks)):
        if len(columns) >= LEAST_TERMS:
            products = slopes[:, columns[0]] @ slopes[:, columns]
            weights = [float(f"{weight:.14g}") for weight in products / products[0]]
            groups.append((columns, np.array(weights)))
    return groups
