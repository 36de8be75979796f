"""Independent checks of a Decomposition: against the whole model, and by one SLSQP over it all."""

import warnings

import numpy as np
import openmdao
import openmdao.api as om
from openmdao.utils.units import unit_conversion
from scipy.optimize import minimize

from openmdao_alc import ALCDriver
from openmdao_alc.assembly.assembly import Assembly


def assemble(prob, **options):
    """Return the Assembly of a Problem that is set up."""
    prob.final_setup()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", om.DriverWarning)
        with Assembly(prob.driver, **options) as assembly:
            return assembly


def to_stated_units(prob, name):
    """Return the factor and the shift that a driver before OpenMDAO 3.44 leaves to its caller."""
    meta = (prob.driver._designvars | prob.driver._responses)[name]
    if not meta["units"] or tuple(map(int, openmdao.__version__.split(".")[:2])) >= (3, 44):
        return 1.0, 0.0
    units = prob.model._var_allprocs_abs2meta["output"][meta["source"]]["units"]
    return unit_conversion(units, meta["units"])


def stated(prob):
    """Return the design variables and the responses in the user's units, as two dicts."""
    driver = prob.driver
    responses = driver.get_constraint_values(driver_scaling=False)
    responses |= driver.get_objective_values(driver_scaling=False)
    design = driver.get_design_var_values(driver_scaling=False)
    for values in (design, responses):
        for name, value in values.items():
            factor, shift = to_stated_units(prob, name)
            values[name] = (value + shift) * factor
    return design, responses


class Joined:
    """A Decomposition as one problem in the blocks' variables and the master's."""

    def __init__(self, assembly):
        self.layout = assembly.layout
        self.blocks, self.master = assembly.decomposition.blocks, assembly.decomposition.master
        parts = [*self.blocks, self.master]
        self.start, self.lower, self.upper = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("start", "lower", "upper")
        )
        self.columns = np.split(
            np.arange(self.start.size), np.cumsum([p.start.size for p in parts])
        )
        self.columns.pop()
        self.constraints = [label for block in self.layout.blocks for label in block.constraints]
        self.defines = np.array([label.kind == "sum" for label in self.layout.rows], bool)
        self.constraints += [label for label in self.layout.rows if label.kind != "sum"]
        self.constraint_lower, self.constraint_upper = (
            np.concatenate(
                [getattr(block, f"constraint_{side}") for block in self.blocks]
                + [getattr(self.master, f"row_{side}")[~self.defines]]
            )
            for side in ("lower", "upper")
        )

    def values(self, x):
        """Return the objective, the constraints and the links' inconsistencies."""
        y = x[self.columns[-1]]
        found = [
            b.functions.values(x[at]) for b, at in zip(self.blocks, self.columns, strict=False)
        ]
        objective, constraints, gaps = self._stack(found, y)
        gaps[len(gaps) - self.defines.sum() :] -= self.master.row_lower[self.defines]
        return objective + self.master.offset, constraints, gaps

    def jacobians(self, x):
        identity = np.eye(x.size)
        found = [
            block.functions.jacobian(x[at]) @ identity[at]
            for block, at in zip(self.blocks, self.columns, strict=False)
        ]
        return self._stack(found, identity[self.columns[-1]])

    def _stack(self, found, y):
        pairs = list(zip(self.blocks, found, strict=True))
        sums = self.master.matrix @ y
        gaps = [rows[block.link_rows] - y[block.links] for block, rows in pairs]
        return (
            sum(rows[0] for rows in found) + self.master.cost @ y,
            np.concatenate([r[b.constraint_rows] for b, r in pairs] + [sums[~self.defines]]),
            np.concatenate([*gaps, sums[self.defines]]),
        )


def assert_matches_model(prob, assembly, tolerance=1e-7, totals=None):
    """At the model's converged start, the blocks give its responses and its total derivatives.

    `totals` are by (response, design variable) in the user's units; the model's own by default.
    """
    design, responses = stated(prob)
    joined, layout = Joined(assembly), assembly.layout
    labels = [layout.objective, *joined.constraints]
    objective, constraints, gaps = joined.values(joined.start)
    for label, value in zip(labels, [objective, *constraints], strict=True):
        expected = np.ravel(responses[label.name])[label.position]
        size = max(1.0, abs(label.offset), abs(expected))
        assert abs(label.factor * value + label.offset - expected) <= tolerance * size, label
    sizes = 1 + np.abs(joined.master.start[assembly.decomposition.links])
    sizes = np.r_[sizes, 1 + (abs(joined.master.matrix) @ abs(joined.master.start))[joined.defines]]
    assert np.all(np.abs(gaps) <= tolerance * sizes)

    variables = [label for block in layout.blocks for label in block.variables]
    independent = [label.kind == "design" for label in variables]
    independent += [label.kind == "shared" for label in layout.variables]
    variables += layout.variables
    independent = np.array(independent, bool)
    slope, slopes, gap_slopes = joined.jacobians(joined.start)
    slopes = np.vstack([slope, slopes])
    follow = -np.linalg.solve(gap_slopes[:, ~independent], gap_slopes[:, independent])
    found = slopes[:, independent] + slopes[:, ~independent] @ follow

    totals = totals or total_derivatives(prob)
    wrt = [variables[at] for at in np.flatnonzero(independent)]
    for label, row in zip(labels, found, strict=True):
        expected = np.array([totals[label.name, v.name][label.position, v.position] for v in wrt])
        row = row * label.factor / np.array([v.factor for v in wrt])
        size = max(np.abs(totals[label.name, name][label.position]).max() for name in design)
        np.testing.assert_allclose(
            row, expected, 0, tolerance * max(size, 1e-3), err_msg=label.text
        )


def total_derivatives(prob):
    prob.run_model()
    design, responses = stated(prob)
    totals = prob.compute_totals(driver_scaling=False)
    linear = [name for name in responses if (name, next(iter(design))) not in totals]
    totals |= prob.compute_totals(linear, list(design)) if linear else {}
    return {
        (of, wrt): slopes * to_stated_units(prob, of)[0] / to_stated_units(prob, wrt)[0]
        for (of, wrt), slopes in totals.items()
    }


def solve_joined(assembly):
    """Return the optimum in the user's units, by SLSQP over all blocks and the master at once."""
    joined = Joined(assembly)
    scale = np.where(joined.start == 0, 1.0, np.abs(joined.start))
    lower, upper = joined.constraint_lower, joined.constraint_upper
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal

    def values(x):
        objective, c, gaps = joined.values(x * scale)
        return (
            objective,
            np.r_[gaps, (c - lower)[equal]],
            np.r_[(c - lower)[above], (upper - c)[below]],
        )

    def slopes(x):
        objective, c, gaps = (part * scale for part in joined.jacobians(x * scale))
        return objective, np.r_[gaps, c[equal]], np.r_[c[above], -c[below]]

    start = joined.start / scale
    norms = [np.maximum(np.linalg.norm(part, axis=-1), 1e-8) for part in slopes(start)]
    result = minimize(
        lambda x: values(x)[0] / norms[0],
        start,
        jac=lambda x: slopes(x)[0] / norms[0],
        bounds=np.c_[joined.lower, joined.upper] / scale[:, None],
        constraints=[
            {
                "type": kind,
                "fun": lambda x, at=at: values(x)[at] / norms[at],
                "jac": lambda x, at=at: slopes(x)[at] / norms[at][:, None],
            }
            for at, kind in ((1, "eq"), (2, "ineq"))
            if len(norms[at])
        ],
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    label = assembly.layout.objective
    return label.factor * values(result.x)[0] + label.offset


def objective_of(prob):
    """Return the objective in the user's units."""
    (value,) = prob.driver.get_objective_values(driver_scaling=False).values()
    return value.item()


def optimize(prob, **options):
    """Return the optimum that ALCDriver finds, with no more than five runs of the whole model."""
    prob.driver = ALCDriver(disp=False, **options)
    result = prob.run_driver()
    assert result.success, result.message
    assert result.model_evals <= 5
    return objective_of(prob)


def solve_all_in_one(prob):
    """Return the optimum that OpenMDAO's own SLSQP driver finds."""
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-10, maxiter=500, disp=False)
    prob.driver.options["singular_jac_behavior"] = "ignore"
    assert prob.run_driver().success
    return objective_of(prob)
