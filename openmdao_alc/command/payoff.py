"""Whether splitting a model is likely to pay, as far as the sizes of its parts can tell."""

from __future__ import annotations

import textwrap

from ..partition.table import PartitionTable

_DOMINANT = 0.8
"""A subproblem with this share of all variables and constraints is nearly the whole problem."""
_SMALL = 100
"""Below so many design variables, one optimizer's dense algebra costs next to nothing."""


def payoff(partition: PartitionTable) -> str:
    """Return a verdict, and the sizes that it rests on."""
    parts = partition.summaries
    if len(parts) == 1:
        return "Splitting cannot pay: the model is one subproblem."
    own, linked = sum(part.variables for part in parts), sum(part.links for part in parts)
    total = own + sum(link.size for link in partition.links if link.kind == "shared")
    sizes = {part.name: part.variables + part.copies + part.constraints for part in parts}
    largest = max(sizes, key=sizes.__getitem__)
    share = sizes[largest] / (sum(sizes.values()) or 1)

    if share >= _DOMINANT:
        verdict = f"is unlikely to pay: '{largest}' is nearly the whole problem"
    elif linked > own:
        verdict = "is unlikely to pay: the subproblems exchange more values than they own"
    elif total < _SMALL:
        verdict = "pays only with costly subsystems and several workers: the problem is small"
    else:
        verdict = "is likely to pay: the problem is large, and its parts exchange few values"
    return textwrap.fill(
        f"Splitting {verdict}. The {len(parts)} subproblems own {own} of the {total} design "
        f"variables, and exchange {linked} values with the master. The largest "
        f"has {share:.1%} of the variables and constraints. This goes by sizes alone: "
        "'openmdao alc compare' measures it.",
        100,
    )
