"""Running components at points of our own choosing, and never outside the bounds."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from ..adapter.formulas import is_formula
from ..adapter.graph import Model
from ..coordination.data.structure import Array, Block, EvaluationError, Indices
from ..evaluation.program import Program

Bounds = tuple[Array, Array]

NUDGE = 0.03
"""How far a block is moved, in sizes of the variables: a code that prints three digits shows it."""
NEARLY_ZERO = 1e-6
"""A start below this share of a variable's ``ref`` or span says nothing of its size."""
COUPLING_FACTOR = 10.0
"""How far the user's own code is probed from a coupling's value, whose range nobody has stated."""


@contextmanager
def probing(model: Model | None = None, entries: Indices | None = None) -> Iterator[None]:
    """Probes go where the model may never have been. Whatever goes wrong there ends the probe.

    The `model` gets its values of `entries` back.
    """
    before = model.outputs[entries] if model else None
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception:
        pass
    if model:
        model.outputs[entries] = before


def are_formulas(model: Model, members: Sequence[int]) -> bool:
    """Tell whether none of `members` runs code of the user's."""
    return all(is_formula(model.components[number]) for number in members)


def probe_bounds(
    model: Model, bounds: Bounds, members: Sequence[int], inputs: Sequence[int]
) -> Bounds:
    """Return the limits within which `members` may be given `inputs`. They hold the start."""
    start, lower, upper = model.outputs[inputs], bounds[0][inputs], bounds[1][inputs]
    if not are_formulas(model, members):
        coupled = np.array([entry not in model.graph.design for entry in inputs], bool)
        ends = np.sort([start / COUPLING_FACTOR, np.where(start, start * COUPLING_FACTOR, 1)], 0)
        lower = np.where(coupled, np.maximum(lower, ends[0]), lower)
        upper = np.where(coupled, np.minimum(upper, ends[1]), upper)
    return np.minimum(lower, start), np.maximum(upper, start)


def step_within(start: Array, step: Array, bounds: Bounds) -> Array:
    """Return `step`, turned round or else shortened in each entry that would leave the bounds."""
    ahead, behind = (np.clip(way, bounds[0] - start, bounds[1] - start) for way in (step, -step))
    return np.where(np.abs(ahead) >= np.abs(behind), ahead, behind)


def sizes_of(values: Array) -> Array:
    """Return the magnitudes of `values`, with 1 for 0."""
    return np.where(values == 0, 1.0, np.abs(values))


class Moved(NamedTuple):
    """A point near a block's start, and its responses there."""

    point: Array
    responses: Array


class BlockProbe:
    """Evaluates a block outside the rounds, and leaves the block as it was."""

    def __init__(self, block: Block, program: Program) -> None:
        self._block, self._program = block, program
        self.evaluations = 0

    def move(self) -> Moved | None:
        """Evaluate it with every variable moved a little, or return None if it cannot be."""
        block = self._block
        assert block.refs is not None
        start, bounds = block.start, (block.lower, block.upper)
        typical = np.minimum(block.refs.variables, block.upper - block.lower)
        sizes = np.where(np.abs(start) > NEARLY_ZERO * typical, np.abs(start), typical)
        step = NUDGE * sizes * np.random.default_rng(0).uniform(0.5, 1.0, len(start))
        for way in (step, -step):
            point = np.clip(start + step_within(start, way, bounds), *bounds)
            if (responses := self.at(point)) is not None:
                return Moved(point, responses)
        return None

    def at(self, point: Array) -> Array | None:
        """Return the responses at `point`, or None if it is a failed point."""
        self.evaluations += 1
        with suppress(EvaluationError), np.errstate(all="ignore"):
            if np.isfinite(responses := self._program.trial(point)).all():
                return responses
        return None
