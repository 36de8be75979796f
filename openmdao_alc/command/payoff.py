"""Whether splitting a model is likely to save time, as far as the sizes of its parts can tell.

benchmarks/payoff.py times models on both sides of each threshold but the first.
"""

from __future__ import annotations

import textwrap

from ..partition.table import PartitionTable

_DOMINANT = 0.8
"""A subproblem with this share of all variables and constraints is nearly the whole problem."""
_MANY_LINKS, _LINKS_A_VARIABLE = 200, 2
"""Beyond both, agreeing is a large problem, and a larger one than designing."""
_LARGE_JACOBIAN = 200
"""A stock driver's Jacobian takes a pass through the whole model for each variable or constraint,
whichever are fewer. From so many on, the subproblems' own Jacobians are much cheaper."""
_MANY_VARIABLES = 1000
"""From so many on, SLSQP's dense algebra outweighs a cheap model. The gain over IPOPT is less."""


def payoff(partition: PartitionTable) -> str:
    """Return a verdict, and the sizes that it rests on."""
    parts = partition.summaries
    if len(parts) == 1:
        return "Splitting cannot pay: the model is one subproblem."
    links = sum(part.links for part in parts)
    constraints = sum(part.constraints for part in parts)
    variables = sum(part.variables for part in parts)
    variables += sum(link.size for link in partition.links if link.kind == "shared")
    sizes = {part.name: part.variables + part.copies + part.constraints for part in parts}
    largest = max(sizes, key=sizes.__getitem__)
    share = sizes[largest] / (sum(sizes.values()) or 1)

    if share >= _DOMINANT:
        verdict = f"is unlikely to pay: '{largest}' is nearly the whole problem"
    elif links > max(_MANY_LINKS, _LINKS_A_VARIABLE * variables):
        verdict = "is unlikely to pay: there is far more to agree on than to design"
    elif min(variables, constraints) >= _LARGE_JACOBIAN:
        verdict = "is likely to pay: both variables and constraints are many, and they divide well"
    elif variables >= _MANY_VARIABLES:
        verdict = "is likely to pay, above all against SLSQP: the variables are many"
    else:
        verdict = "may or may not pay: the problem is small, so its cost and your cores decide"
    return textwrap.fill(
        f"Splitting {verdict}. The {len(parts)} subproblems have {variables} design variables, "
        f"{constraints} local constraints and {links} links. The largest has {share:.1%} of the "
        "variables and constraints. This goes by sizes alone: 'openmdao alc compare' measures it.",
        100,
    )
