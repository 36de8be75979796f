"""Recognise affine functions by probing, so that it does not matter how they are written."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import NDArray

from ..adapter.graph import Model
from ..adapter.partials import dependencies, differencing_of, has_partials, is_implicit
from ..adapter.system import Snapshot
from ..coordination.data.structure import Array, EvaluationError, Indices
from ..evaluation.program import Program, Sum
from ..partition.graph import ancestors

TOLERANCE = 1e-10
"""The relative error that is put down to round-off."""
REACHES = (0.3, 3.0, 3.0, 30.0)
"""How far each probe goes, in sizes of the inputs. The far ones cross zero, and most kinks."""


@contextmanager
def probing(model: Model, entries: Indices) -> Iterator[None]:
    """Probes go where the model may never have been. Whatever goes wrong there ends the probe."""
    before = model.outputs[entries]
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(Exception):
        warnings.simplefilter("ignore")
        yield
    model.outputs[entries] = before


def looks_affine(model: Model, members: Sequence[int]) -> bool:
    """Tell cheaply whether all that `members` give to others is affine along one line."""
    graph, inside = model.graph, set(members)
    if any(is_implicit(model.components[number]) for number in members):
        return False
    outputs = [entry for number in members for entry in graph.components[number].outputs]
    if len(members) > 1:
        used = graph.needs(graph.live - inside) | graph.responses
        outputs = [entry for entry in outputs if entry in used]
    inputs = sorted(graph.needs(members))
    program = Program(model, members, inputs, [Sum({entry: 1.0}) for entry in outputs])
    start = model.outputs[inputs]
    step = 0.1 * sizes_of(start) * np.random.default_rng(0).uniform(0.5, 1.0, len(inputs))
    with probing(model, program.entries):
        # The model's own outputs may be stale, as a solver that stops early leaves them.
        here, near, far = (program.trial(start + count * step) for count in range(3))
        size = np.abs(here) + np.abs(near) + np.abs(far)
        return bool(np.all(np.abs(far - 2 * near + here) <= 1e3 * TOLERANCE * size))
    return False


def affine_sums(model: Model, members: Sequence[int], results: Sequence[int]) -> dict[int, Sum]:
    """Return those of `results` that `members` compute as affine functions of what they read."""
    inputs = sorted(model.graph.needs(members))
    program = Program(model, members, inputs, [Sum({entry: 1.0}) for entry in results])
    start = model.outputs[inputs]
    sizes, random = sizes_of(start), np.random.default_rng(0)
    with probing(model, program.entries):
        base = program.values(start)
        exact = program.linearization.exact
        slopes = program.jacobian(start) if exact else _secants(program, start, base, sizes)
        affine = np.ones(len(results), bool)
        for reach in REACHES:
            step = reach * sizes * random.uniform(-1.0, 1.0, len(inputs))
            for point in (start + step, start - step):
                size = np.abs(base) + np.abs(slopes) @ (np.abs(start) + np.abs(step))
                error = program.trial(point) - base - slopes @ (point - start)
                affine &= np.abs(error) <= TOLERANCE * size
                if not affine.any():
                    return {}
        if exact:
            with suppress(EvaluationError):  # of a row that is not affine
                affine &= _same_slopes(program.jacobian(point), slopes)
        constants = _constants(base, slopes, start)
        return {
            results[row]: Sum(
                {inputs[at]: float(slopes[row, at]) for at in np.flatnonzero(slopes[row])},
                float(constants[row]),
            )
            for row in np.flatnonzero(affine).tolist()
        }
    return {}


def holds(prediction: Sum, entry: int, outputs: Array) -> bool:
    """Tell whether `prediction` gives an entry of the model's `outputs` from the others."""
    terms = np.fromiter(prediction.terms.values(), float) * outputs[list(prediction.terms)]
    size = abs(prediction.constant) + np.abs(terms).sum()
    error = abs(terms.sum() + prediction.constant - outputs[entry])
    return not error > 100 * TOLERANCE * size


def bent_nearby(model: Model, linking: set[int], predictions: Mapping[int, Sum]) -> list[int]:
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
    with probing(model, program.entries):
        for point in (start + step, start - step, start):  # their last run is at the design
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


def sizes_of(values: Array) -> Array:
    """Return the magnitudes of `values`, with 1 for 0."""
    return np.where(values == 0, 1.0, np.abs(values))


def _secants(program: Program, start: Array, base: Array, sizes: Array) -> Array:
    """Long steps give an affine function's slopes exactly, where short ones would lose digits."""
    slopes = np.empty((len(base), len(start)))
    for at, step in enumerate(np.maximum(sizes, np.median(sizes))):
        point = start.copy()
        point[at] += step
        slopes[:, at] = (program.trial(point) - base) / (point[at] - start[at])
    return slopes


def _same_slopes(first: Array, second: Array) -> NDArray[np.bool_]:
    return np.all(np.abs(first - second) <= 100 * TOLERANCE * np.abs(second), axis=1)


def _constants(base: Array, slopes: Array, start: Array) -> Array:
    """Return the constant terms, less what is only the round-off of finding them."""
    constants = base - slopes @ start
    noise = 1e-14 * (np.abs(slopes) @ np.abs(start))
    return np.where(np.abs(constants) <= noise, 0.0, constants)
