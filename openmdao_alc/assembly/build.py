"""Number the variables and links of a formulation, and make its blocks and its master."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..coordination.structure import Array, Block, Decomposition, Master
from .entries import Entries, goal_label
from .formulation import Formulation, Row, Share
from .layout import BlockLayout, Label, Layout
from .program import Program, Sum


class Built:
    """A decomposition, its layout, and the entries that its numbers stand for.

    The master's variables are the shared variables and couplings, and then the support variables.
    """

    def __init__(self, formulation: Formulation, entries: Entries) -> None:
        self._formulation, self._entries = formulation, entries
        self._model, shares = formulation.model, formulation.shares
        design = self._model.graph.design

        linked = {e for e, readers in formulation.readers.items() if len(readers) > 1}
        linked |= formulation.readers.keys() - design
        linked.update(formulation.objective.terms, *(row.sum.terms for row in formulation.rows))
        self.linked = sorted(linked)
        """The entry of each master variable that has one."""
        self._position = {entry: at for at, entry in enumerate(self.linked)}
        self._gives: list[list[int]] = [[] for _ in shares]
        self._labels = [self._link(entry) for entry in self.linked]
        self.supports: list[tuple[int, Sum]] = []
        """The row and the terms of each support variable."""

        self.variables = [sorted(share.variables) for share in shares]
        """The entry of each block's variables."""
        self.programs: list[Program] = []
        blocks, layouts = zip(*map(self._block, range(len(shares))), strict=True)
        rows = [_row_label(row, row.sum.constant) for row in formulation.rows]
        self.decomposition = Decomposition(blocks, self._master(rows))
        objective = goal_label("objective", self._model.objective, 0)
        objective = objective._replace(factor=formulation.sign * objective.factor)
        self.layout = Layout(layouts, self._labels, rows, objective, formulation.sign)

    def read_master(self, outputs: Array) -> Array:
        """Return the master's variables as they follow from the model's `outputs`."""
        supports = [
            np.fromiter(total.terms.values(), float) @ outputs[list(total.terms)]
            for _, total in self.supports
        ]
        return np.concatenate([outputs[self.linked], supports])

    def _link(self, entry: int) -> Label:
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
        responses = [
            Sum(share.objective),
            *(row.sum for row in share.constraints),
            *(Sum({entry: 1.0}) for entry in exchanged),
            *(total for _, total in share.supports),
        ]
        lower, upper = self._entries.lower[variables], self._entries.upper[variables]
        program = Program(self._model, share.members, variables, responses, (lower, upper))
        self.programs.append(program)

        layout = BlockLayout(
            share.name,
            [self._model.graph.components[member].path for member in share.members],
            [
                self._labels[position[e]] if e in position else self._entries.label(e, "design")
                for e in variables
            ],
            [_row_label(row) for row in share.constraints],
            [self._labels[link] for link in links],
        )
        block = Block(
            share.name,
            program,
            np.clip(self._model.outputs[variables], lower, upper),
            lower,
            upper,
            *_bounds(share.constraints),
            links=np.array(links, np.intp),
            copies=np.array(copies + [-1] * (len(links) - len(copies)), np.intp),
            variable_names=[label.text for label in layout.variables],
            constraint_names=[label.text for label in layout.constraints],
            in_master=share.in_master,
        )
        return block, layout

    def _add_supports(self, share: Share) -> list[int]:
        first = len(self._labels)
        for number, total in share.supports:
            self.supports.append((number, total))
            label = _row_label(self._formulation.rows[number])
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

        terms = [(row, len(self.linked) + at, 1.0) for at, (row, _) in enumerate(self.supports)]
        for number, row in enumerate(rows):
            terms += [(number, self._position[e], weight) for e, weight in row.sum.terms.items()]
        at_row, at_column, weights = np.reshape(terms, (-1, 3)).T
        places = at_row.astype(np.intp), at_column.astype(np.intp)

        constants = np.array([row.sum.constant for row in rows])
        row_lower, row_upper = _bounds(rows)
        lower = np.concatenate([self._entries.lower[self.linked], -free])
        upper = np.concatenate([self._entries.upper[self.linked], free])
        return Master(
            start=np.clip(self.read_master(self._model.outputs), lower, upper),
            lower=lower,
            upper=upper,
            sizes=np.concatenate([self._entries.sizes[self.linked], np.full_like(free, np.nan)]),
            cost=cost,
            offset=objective.constant,
            matrix=sparse.csr_array((weights, places), (len(rows), size)),
            row_lower=row_lower - constants,
            row_upper=row_upper - constants,
            variable_names=[label.text for label in self._labels],
            row_names=[label.text for label in labels],
        )


def _row_label(row: Row, constant: float = 0.0) -> Label:
    label = goal_label("constraint", row.goal, row.position)
    return label._replace(offset=label.offset + label.factor * constant)


def _bounds(rows: list[Row]) -> tuple[Array, Array]:
    return (
        np.array([row.goal.lower[row.position] for row in rows], float),
        np.array([row.goal.upper[row.position] for row in rows], float),
    )
