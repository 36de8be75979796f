"""Number the variables and links of a formulation, and make its blocks and its master."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..coordination.data.structure import Array, Block, Decomposition, Master, Refs
from ..evaluation.program import Program, Sum
from .differenced import DifferencedProgram
from .entries import Entries, goal_label
from .formulation import Formulation, Row, Share
from .layout import BlockLayout, Label, Layout
from .probes import BlockProbe
from .sums import value_of, zeroed


class Built:
    """A decomposition, its layout, and the entries that its numbers stand for.

    The master's variables are the shared variables, couplings and sums, and then the support
    variables. Its rows are the linking constraints, and then the definitions of the sums.
    """

    def __init__(
        self, formulation: Formulation, entries: Entries, differenced: Container[str]
    ) -> None:
        """The blocks named in `differenced` do not use their components' partials."""
        self._formulation, self._entries, self._differenced = formulation, entries, differenced
        self._model, shares = formulation.model, formulation.shares
        design = self._model.graph.design
        entries.add_sums(formulation.sums)
        self._start = self._with_inner_sums(self._model.outputs)

        linked = {e for e, readers in formulation.readers.items() if len(readers) > 1}
        linked |= formulation.readers.keys() - design
        linked.update(formulation.objective.terms, *(row.sum.terms for row in formulation.rows))
        linked.update(*(definition.rest.terms for definition in formulation.definitions))
        self.linked = sorted(linked)
        """The entry of each master variable that has one."""
        self._position = {entry: at for at, entry in enumerate(self.linked)}
        self._gives: list[list[int]] = [[] for _ in shares]
        self._labels = [self._link(entry) for entry in self.linked]
        self.supports: list[tuple[int, Sum]] = []
        """The row and the terms of each support variable."""

        rows = [_row_label(row, row.sum.constant) for row in formulation.rows]
        rows += [self._labels[self._position[d.entry]] for d in formulation.definitions]
        self._rows = rows

        self.variables = [sorted(share.variables) for share in shares]
        """The entry of each block's variables."""
        self.integers = [sorted(share.integers) for share in shares]
        """That of its integer variables, which follow the others."""
        self.programs: list[Program] = []
        self.responses: list[list[Sum]] = []
        self.probes: list[BlockProbe] = []
        blocks, layouts = zip(*map(self._block, range(len(shares))), strict=True)
        self.decomposition = Decomposition(blocks, self._master(rows))
        objective = goal_label("objective", self._model.objective, 0)
        objective = objective._replace(factor=formulation.sign * objective.factor)
        self.layout = Layout(layouts, self._labels, rows, objective, formulation.sign)

    def read_master(self, outputs: Array) -> Array:
        """Return the master's variables as they follow from the model's `outputs`."""
        supports = [value_of(total, outputs) for _, total in self.supports]
        return np.concatenate([self._with_inner_sums(outputs)[self.linked], supports])

    def _with_inner_sums(self, outputs: Array) -> Array:
        sums = [value_of(total, outputs) for total in self._formulation.inner.values()]
        return np.concatenate([outputs, sums])

    def _link(self, entry: int) -> Label:
        if entry in self._formulation.sums:
            return self._entries.sum_label(entry, self._formulation.sums[entry])
        if entry in self._model.graph.design:
            return self._entries.label(entry, "shared")
        owner = self._formulation.owner(entry)
        assert owner is not None
        self._gives[owner].append(entry)
        return self._entries.label(entry, "coupling", self._formulation.shares[owner].name)

    def _block(self, number: int) -> tuple[Block, BlockLayout]:
        share, variables = self._formulation.shares[number], self.variables[number]
        position = self._position
        copies = [at for at, entry in enumerate(variables) if entry in position]
        exchanged = [variables[at] for at in copies] + self._gives[number]
        links = [position[entry] for entry in exchanged] + self._add_supports(share)
        inner = self._formulation.inner if share.in_master else {}
        carrier = {entry: next(iter(total.terms)) for entry, total in inner.items()}
        responses = [
            Sum(share.objective),
            *(row.sum for row in share.constraints),
            *(Sum({carrier.get(entry, entry): 1.0}) for entry in exchanged),
            *(total for _, total in share.supports),
        ]
        integers, whole = self.integers[number], self._model.integers
        box = [side[variables] for side in (self._start, self._entries.lower, self._entries.upper)]
        start, lower, upper = np.hstack([box, whole.box(integers)])
        inputs = [carrier.get(entry, entry) for entry in variables] + integers
        kind = DifferencedProgram if share.name in self._differenced else Program
        program = kind(self._model, share.members, inputs, responses, (lower, upper), zeroed(inner))
        self.programs.append(program)
        self.responses.append(responses)

        layout = BlockLayout(
            share.name,
            [self._model.graph.components[member].path for member in share.members],
            [
                self._labels[position[e]] if e in position else self._entries.label(e, "design")
                for e in variables
            ]
            + [goal_label("design", *whole.places[entry]) for entry in integers],
            [_row_label(row) for row in share.constraints],
            [self._labels[link] for link in links],
        )
        block = Block(
            share.name,
            program,
            np.clip(start, lower, upper),
            lower,
            upper,
            *_bounds(share.constraints),
            links=np.array(links, np.intp),
            copies=np.array(copies + [-1] * (len(links) - len(copies)), np.intp),
            variable_names=[label.text for label in layout.variables],
            constraint_names=[label.text for label in layout.constraints],
            in_master=share.in_master,
            refs=Refs(
                np.append(self._entries.refs[variables], np.ones(len(integers))),
                _limit_sizes(share.constraints),
            ),
            families=np.unique([label.name for label in layout.variables], return_inverse=True)[1],
        )
        held = np.where(np.arange(len(inputs)) < len(variables), [lower, upper], block.start)
        self.probes.append(BlockProbe(replace(block, lower=held[0], upper=held[1]), program))
        return self._forgive_round_off(block, program, share.constraints), layout

    def _forgive_round_off(self, block: Block, program: Program, rows: list[Row]) -> Block:
        """Move the bound of each constraint that just misses it, and that no variable moves."""
        values = np.array([value_of(row.sum, self._model.outputs) for row in rows])
        lower, upper = block.constraint_lower.copy(), block.constraint_upper.copy()
        missed = np.flatnonzero((values < lower) | (values > upper)).tolist()
        missed = [at for at in missed if rows[at].is_nearly_met(values[at])]
        as_run = self._model.outputs[program.entries]
        moved = self.probes[-1].move() if missed else None
        self._model.outputs[program.entries] = as_run
        if moved is None:
            return block
        for at in missed:
            if moved.responses[block.constraint_rows][at] == values[at]:
                bound = np.clip(values[at], lower[at], upper[at])
                for side in (lower, upper):
                    side[at] = values[at] if side[at] == bound else side[at]
                self._formulation.forgiven.add((rows[at].goal.name, rows[at].position))
        return replace(block, constraint_lower=lower, constraint_upper=upper)

    def _add_supports(self, share: Share) -> list[int]:
        first = len(self._labels)
        for number, total in share.supports:
            self.supports.append((number, total))
            label = self._rows[number]
            text = f"{label.text} from {share.name}"
            self._labels.append(
                label._replace(kind="support", text=text, offset=0.0, block=share.name)
            )
        return list(range(first, len(self._labels)))

    def _master(self, labels: list[Label]) -> Master:
        rows, objective = self._formulation.rows, self._formulation.objective
        size, free = len(self._labels), np.full(len(self.supports), np.inf)
        cost = np.zeros(size)
        cost[[self._position[entry] for entry in objective.terms]] = list(objective.terms.values())

        supports = defaultdict(list)
        for at, (number, _) in enumerate(self.supports, len(self.linked)):
            supports[number].append(at)
        definitions = self._formulation.definitions
        sums = [(row.sum, number) for number, row in enumerate(rows)]
        sums += [(definition.rest, definition.supports_of) for definition in definitions]
        terms: list[tuple[int, int, float]] = []
        for number, (total, source) in enumerate(sums):
            terms += [(number, at, 1.0) for at in supports[source]]
            terms += [(number, self._position[e], weight) for e, weight in total.terms.items()]
        at_row, at_column, weights = np.reshape(terms, (-1, 3)).T
        places = at_row.astype(np.intp), at_column.astype(np.intp)

        constants = np.array([total.constant for total, _ in sums])
        row_lower, row_upper = (np.pad(side, (0, len(definitions))) for side in _bounds(rows))
        lower = np.concatenate([self._entries.lower[self.linked], -free])
        upper = np.concatenate([self._entries.upper[self.linked], free])
        return Master(
            start=np.clip(self.read_master(self._model.outputs), lower, upper),
            lower=lower,
            upper=upper,
            sizes=np.concatenate([self._entries.sizes[self.linked], np.full_like(free, np.nan)]),
            cost=cost,
            offset=objective.constant,
            matrix=sparse.csr_array((weights, places), (len(sums), size)),
            row_lower=row_lower - constants,
            row_upper=row_upper - constants,
            variable_names=[label.text for label in self._labels],
            row_names=[label.text for label in labels],
            refs=Refs(
                np.concatenate([self._entries.refs[self.linked], np.ones_like(free)]),
                np.concatenate([_limit_sizes(rows), np.full(len(definitions), np.inf)]),
            ),
        )


def _row_label(row: Row, constant: float = 0.0) -> Label:
    label = goal_label("constraint", row.goal, row.position)
    return label._replace(offset=label.offset + label.factor * constant)


def _bounds(rows: list[Row]) -> tuple[Array, Array]:
    return (
        np.array([row.goal.lower[row.position] for row in rows], float),
        np.array([row.goal.upper[row.position] for row in rows], float),
    )


def _limit_sizes(rows: list[Row]) -> Array:
    return np.array([row.goal.limit_sizes[row.position] for row in rows], float)
