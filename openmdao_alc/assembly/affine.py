"""Recognise affine functions by probing, so that it does not matter how they are written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..adapter.graph import Model
from ..adapter.partials import dependencies, differencing_of, has_partials, is_implicit
from ..adapter.system import Snapshot
from ..coordination.data.structure import Array, EvaluationError
from ..evaluation.program import Program, Sum
from ..partition.graph import ancestors
from .probes import Bounds, probe_bounds, probing, sizes_of, step_within

TOLERANCE = 1e-10
"""The relative error that is put down to round-off."""
REACHES = (0.3, 3.0, 3.0, 30.0)
"""How far each probe goes, in sizes of the inputs. The far ones cross most kinks."""


def looks_affine(model: Model, bounds: Bounds, members: Sequence[int]) -> bool:
    """Tell cheaply whether all that `members` give to others is affine along one line."""
    graph, inside = model.graph, set(members)
    if graph.integers(members) or any(is_implicit(model.components[n]) for n in members):
        return False
    outputs = [entry for number in members for entry in graph.components[number].outputs]
    if len(members) > 1:
        used = graph.needs(graph.live - inside) | graph.responses
        outputs = [entry for entry in outputs if entry in used]
    inputs = sorted(graph.needs(members))
    program = Program(model, members, inputs, [Sum({entry: 1.0}) for entry in outputs])
    start = model.outputs[inputs]
    step = 0.2 * sizes_of(start) * np.random.default_rng(0).uniform(0.5, 1.0, len(inputs))
    within = probe_bounds(model, bounds, members, inputs)
    step = step_within(start, step, within)
    with probing(model, program.entries):
        # The model's own outputs may be stale, as a solver that stops early leaves them.
        here, near, far = (program.trial(np.clip(start + t * step, *within)) for t in (0, 0.5, 1))
        size = np.abs(here) + np.abs(near) + np.abs(far)
        return bool(np.all(np.abs(far - 2 * near + here) <= 1e3 * TOLERANCE * size))
    return False


def affine_sums(
    model: Model, bounds: Bounds, members: Sequence[int], results: Sequence[int]
) -> dict[int, Sum]:
    """Return those of `results` that `members` compute as affine functions of what they read."""
    inputs = sorted(model.graph.needs(members))
    within = probe_bounds(model, bounds, members, inputs)
    program = Program(model, members, inputs, [Sum({entry: 1.0}) for entry in results], within)
    start = model.outputs[inputs]
    sizes, random = sizes_of(start), np.random.default_rng(0)
    steps = [reach * sizes * random.uniform(-1.0, 1.0, len(inputs)) for reach in REACHES]
    with probing(model, program.entries):
        base = program.values(start)
        exact = program.linearization.exact
        found = program.sparse_jacobian(start) if exact else _secants(program, start, base, within)
        slopes = sparse.csr_array(found)
        slopes.eliminate_zeros()
        affine = np.ones(len(results), bool)
        for step in steps:
            for point in np.clip([start + step, start - step], *within):
                size = np.abs(base) + abs(slopes) @ (np.abs(start) + np.abs(point - start))
                error = program.trial(point) - base - slopes @ (point - start)
                affine &= np.abs(error) <= TOLERANCE * size
                if not affine.any():
                    return {}
        if exact:
            with suppress(EvaluationError):  # of a row that is not affine
                affine &= _same_slopes(sparse.csr_array(program.sparse_jacobian(point)), slopes)
        constants = _constants(base, slopes, start).tolist()
        entries, weights = np.array(inputs)[slopes.indices].tolist(), slopes.data.tolist()
        return {
            results[row]: Sum(
                dict(sorted(zip(entries[first:last], weights[first:last], strict=True))),
                constants[row],
            )
            for row, (first, last) in enumerate(pairwise(slopes.indptr.tolist()))
            if affine[row]
        }
    return {}


def holds(prediction: Sum, entry: int, outputs: Array) -> bool:
    """Tell whether `prediction` gives an entry of the model's `outputs` from the others."""
    terms = np.fromiter(prediction.terms.values(), float) * outputs[list(prediction.terms)]
    size = abs(prediction.constant) + np.abs(terms).sum()
    error = abs(terms.sum() + prediction.constant - outputs[entry])
    return not error > 100 * TOLERANCE * size


def bent_nearby(
    model: Model, bounds: Bounds, linking: set[int], predictions: Mapping[int, Sum]
) -> list[int]:
    """Return the entries whose predictions fail just beside the model's last run.

    A function may cross its prediction at a design, and have another slope there.
    """
    graph, results = model.graph, sorted(predictions)
    members = sorted(graph.feeding(graph.producers(results), linking))
    inputs = sorted(graph.needs(members))
    program = Program(model, members, inputs, [Sum({entry: 1.0}) for entry in results])
    beside, as_run, bent = model.outputs.copy(), Snapshot(model), []
    start = beside[inputs]
    step = 1e-3 * sizes_of(start) * np.random.default_rng(0).uniform(-1.0, 1.0, len(inputs))
    points = np.clip([start + step, start - step], *probe_bounds(model, bounds, members, inputs))
    with probing(model, program.entries):
        for point in (*points, start):  # their last run is at the design
            beside[inputs], beside[results] = point, program.trial(point)
            bent += [entry for entry in results if not holds(predictions[entry], entry, beside)]
    as_run.restore()
    return bent


def inputs_that_matter(model: Model, members: Sequence[int], results: Sequence[int]) -> set[int]:
    """Return the entries from which declared partials lead, through `members`, to `results`."""
    graph, wanted = model.graph, set(results)
    for loop in reversed(graph.in_order(members)):
        for number in loop:
            system, component = model.components[number], graph.components[number]
            if graph.is_loop(loop) or not _declares_dependencies(model, number):
                wanted |= component.reads
                continue
            sources = model.wiring_of(system).sources
            for outputs, inputs in dependencies(system):
                if not wanted.isdisjoint(component.outputs[outputs]):
                    wanted.update(sources[inputs].tolist())
    return wanted & graph.needs(members)


def common_knowers(
    model: Model, members: Sequence[int], knowers: Mapping[int, set[int]]
) -> dict[int, set[int]]:
    """Return, for each varying output of `members`, the blocks that know all that it depends on.

    `knowers` holds those of the entries that `members` read.
    """
    graph, known = model.graph, dict(knowers)

    def pass_on(outputs: Iterable[int], inputs: Iterable[int]) -> None:
        if found := [known[entry] for entry in inputs if entry in known]:
            common = set.intersection(*sorted(found, key=len))
            for entry in outputs:
                known[entry] = common & known.get(entry, common)

    for loop in graph.in_order(members):
        for number in loop:
            system, component = model.components[number], graph.components[number]
            if graph.is_loop(loop) or component.ties:
                known |= {entry: set() for entry in component.outputs}
            elif _declares_dependencies(model, number):
                sources = model.wiring_of(system).sources
                for outputs, inputs in dependencies(system):
                    pass_on(component.outputs[outputs], sources[inputs].tolist())
            else:
                pass_on(component.outputs, component.reads)
    return known


def _declares_dependencies(model: Model, number: int) -> bool:
    system = model.components[number]
    if is_implicit(system) or system.matrix_free or not has_partials(system):
        return False
    return not any(differencing_of(model.systems[group]) for group in ancestors(system.pathname))


def _secants(program: Program, start: Array, base: Array, bounds: Bounds) -> sparse.csc_array:
    """Long steps give an affine function's slopes exactly, where short ones would lose digits."""
    sizes = sizes_of(start)
    ends = np.clip(start + step_within(start, np.maximum(sizes, np.median(sizes)), bounds), *bounds)
    rows, slopes = [], []
    for at, end in enumerate(ends):
        point = start.copy()
        point[at] = end
        changes = program.trial(point) - base if end != start[at] else np.zeros(0)
        rows.append(np.flatnonzero(changes))
        slopes.append(changes[rows[-1]] / (end - start[at]))
    columns = np.concatenate(slopes), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return sparse.csc_array(columns, (len(base), len(start)))


def _same_slopes(first: sparse.csr_array, second: sparse.csr_array) -> NDArray[np.bool_]:
    beyond = abs(first - second) - 100 * TOLERANCE * abs(second)
    beyond.data = 1.0 * ~(beyond.data <= 0)
    return beyond @ np.ones(beyond.shape[1]) == 0


def _constants(base: Array, slopes: sparse.csr_array, start: Array) -> Array:
    """Return the constant terms, less what is only the round-off of finding them."""
    constants = base - slopes @ start
    noise = 1e-14 * (abs(slopes) @ np.abs(start))
    return np.where(np.abs(constants) <= noise, 0.0, constants)
