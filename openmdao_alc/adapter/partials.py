"""A component's own partial derivatives, however it provides them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openmdao.core.system import System
from openmdao.utils.class_util import overrides_method
from scipy import sparse

from ..coordination.data.structure import Array, Indices
from ..partition.graph import ancestors
from .failures import blame_domain
from .graph import Model
from .judges import TIGHT
from .solvers import quiet
from .system import Unit, scaled


class Differencing(NamedTuple):
    """How the user wants derivatives to be approximated."""

    method: str = "fd"
    step: float | None = None
    form: str = "forward"
    step_calc: str = "abs"


_DEFAULT_STEPS = {"step": 1e-6, "step_calc": "abs"}


def differencing_of(group: System) -> Differencing | None:
    """Return the settings of a group's ``approx_totals``, if it has any."""
    if not group._use_derivatives:
        return Differencing()
    if not group._owns_approx_jac:
        return getattr(group, "stands_for_approx_totals", None)
    method = next(iter(group._approx_schemes), "fd")
    given = {k: v for k, v in group._owns_approx_jac_meta.items() if k in Differencing._fields}
    return Differencing(method)._replace(**given)


def is_implicit(component: System) -> bool:
    """Tell whether a component is defined by residuals."""
    return isinstance(component, om.ImplicitComponent)


def has_partials(component: System) -> bool:
    """Tell whether a component provides any derivative with respect to its inputs."""
    if not component._use_derivatives:
        return False
    inputs = component._var_abs2meta["input"]
    if component.matrix_free or (is_implicit(component) and not inputs):
        return True
    return any(wrt in inputs for _, wrt in component._subjacs_info)


def has_inexact_partials(component: System) -> bool:
    """Tell whether some of a component's partials are finite differences."""
    declared = (meta.get("method") for meta in component._subjacs_info.values())
    return "fd" in declared or getattr(component, "stands_for_differences", False)


def declares_step(model: Model, path: str) -> bool:
    """Tell whether a component, or a group above it, declares a finite-difference step."""
    groups = (differencing_of(model.systems[group]) for group in ancestors(path))
    return any(given and given.method == "fd" and given.step for given in groups) or any(
        meta.get("method") == "fd"
        and any(meta.get(key, value) != value for key, value in _DEFAULT_STEPS.items())
        for meta in model.systems[path]._subjacs_info.values()
    )


def default_differencing(component: System) -> Differencing | None:
    """Return an explicit component's settings, if all its partials take the same default step."""
    coloring = component._coloring_info
    if is_implicit(component) or component.matrix_free or coloring.dynamic or coloring.static:
        return None
    inputs = component._var_abs2meta["input"]
    declared = [meta for (_, wrt), meta in component._subjacs_info.items() if wrt in inputs]
    forms = {meta.get("form", "forward") for meta in declared}
    if len(forms) == 1 and all(
        meta.get("method") == "fd"
        and all(meta.get(key, value) == value for key, value in _DEFAULT_STEPS.items())
        for meta in declared
    ):
        return Differencing(form=forms.pop())
    return None


def without_coloring(component: System) -> Differencing | None:
    """Return how to difference an explicit component whose sparsity OpenMDAO has only sampled."""
    if is_implicit(component) or component._coloring_info.coloring is None:
        return None
    methods = {meta.get("method") for meta in component._subjacs_info.values()}
    return Differencing("cs" if "cs" in methods and component._outputs._alloc_complex else "fd")


def has_linear_solver(component: System) -> bool:
    """Tell whether a component solves its linear equations in another way than by factoring."""
    if not is_implicit(component):
        return False
    if component._linear_solver is None:
        return overrides_method("solve_linear", component, om.ImplicitComponent)
    return not isinstance(component._linear_solver, om.DirectSolver)


def has_trusted_solver(model: Model, component: System) -> bool:
    """Tell whether OpenMDAO would take a component's ``solve_linear`` for exact.

    Below a Krylov or a direct solver, it need be no more than a preconditioner.
    """
    if component._linear_solver is not None or not has_linear_solver(component):
        return False
    sweeping = om.LinearBlockGS | om.LinearBlockJac
    above = (model.systems[group]._linear_solver for group in ancestors(component.pathname))
    return not component.matrix_free or all(isinstance(solver, sweeping) for solver in above)


def lacks_matrix(component: System) -> bool:
    """Tell whether a component gives products or solves in place of some of its partials."""
    if component.matrix_free or not has_linear_solver(component):
        return bool(component.matrix_free)
    outputs = component._var_abs2meta["output"]
    declared = {of for of, wrt in component._subjacs_info if wrt in outputs}
    return component._linear_solver is None and len(declared) < len(outputs)


def declared_state_entries(component: System) -> int:
    """Return how many partials of its residuals by its states a component declares."""
    outputs = component._var_abs2meta["output"]
    declared = (meta["val"] for (_, wrt), meta in component._subjacs_info.items() if wrt in outputs)
    return sum(np.size(values) for values in declared)


def dependencies(component: System) -> Iterator[tuple[slice, slice]]:
    """Yield the spans of outputs and inputs between which a component declares partials.

    Where it declares which entries are nonzero, each of these is a span of its own.
    """
    outputs, inputs = _spans(component._outputs), _spans(component._inputs)
    for (of, wrt), meta in component._subjacs_info.items():
        if wrt not in inputs:
            continue
        rows, columns = meta.get("rows"), meta.get("cols")
        if meta.get("diagonal"):
            rows = columns = np.arange(outputs[of].stop - outputs[of].start)
        if rows is None:
            yield outputs[of], inputs[wrt]
            continue
        for row, column in zip(rows + outputs[of].start, columns + inputs[wrt].start, strict=True):
            yield slice(row, row + 1), slice(column, column + 1)


def _spans(vector: Any) -> dict[str, slice]:
    return {name: slice(start, stop) for name, start, stop in vector.ranges()}


def _coordinates(matrix: Any) -> tuple[Indices, Indices]:
    """Return the row and the column of each number in ``matrix.data``."""
    if matrix.format == "coo":
        return matrix.coords
    major = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    return (major, matrix.indices) if matrix.format == "csr" else (matrix.indices, major)


class Partials:
    """The derivatives of one component's results or residuals, with respect to slots."""

    def __init__(self, model: Model, unit: Unit, varies: NDArray[np.bool_]) -> None:
        self._model, self.unit = model, unit
        self.implicit = is_implicit(unit.system)
        self.rows = np.arange(unit.outputs.start, unit.outputs.stop)
        self._varying = varies[unit.sources]
        self._keys: list[tuple[str, str]] = []
        self._sparse: list[int] = []  # which of the keys hold SciPy's matrices
        self._structure: list[bytes] = []
        self._pattern: tuple[Indices, Indices, Array] | None = None
        self._solver_is_ready = False

    def linearize(self, solved_alone: bool) -> None:
        """Linearize the component where it stands. `solved_alone` says that it has just run."""
        system = self.unit.system
        vectors = (system._inputs, system._outputs) if system._has_approx else ()
        before = [vector.asarray(copy=True) for vector in vectors]

        def repeat() -> None:
            for vector, values in zip(vectors, before, strict=True):
                vector.set_val(values)  # a difference may have been cut short
            self._linearize(solved_alone)

        try:
            self._linearize(solved_alone)
        except Exception as error:
            blame_domain(error, repeat)
            raise

    def _linearize(self, solved_alone: bool) -> None:
        system = self.unit.system
        with scaled(system):
            if system._has_approx:
                self._restore_approximations()
                if solved_alone and not self.implicit:
                    system._residuals.set_val(0.0)
                else:
                    system._apply_nonlinear()  # differences start from the stored residuals
            system._linearize(sub_do_ln=False)
        self._solver_is_ready = False

    def _restore_approximations(self) -> None:
        """Approximate the partials that are needed here, whatever an earlier caller needed.

        OpenMDAO drops for good a scheme that one ``compute_totals`` had no use for.
        """
        system, model = self.unit.system, self._model
        ours = model.jacobians.get(system.pathname)
        unchanged = system._old_relevance == (system._relevance, False)
        if unchanged and ours is not None and ours is system._jacobian:
            return
        for meta in system._subjacs_info.values():
            if meta.get("method") in ("fd", "cs"):
                system._get_approx_scheme(meta["method"])
        system._old_relevance = (None, None)
        system._get_jacobian()
        model.jacobians[system.pathname] = system._jacobian

        coloring = system._coloring_info
        if coloring.dynamic or coloring.static or isinstance(system, om.ExecComp):
            return
        sources = model.wiring_of(system).sources
        for name, span in _spans(system._inputs).items():
            if not any(map(model.graph.varies, sources[span])):
                for scheme in system._approx_schemes.values():
                    scheme._wrt_meta.pop(name, None)

    def triplets(self) -> tuple[tuple[Indices, Indices, Array], Array]:
        """Return the rows, columns and factors, and the values that the factors multiply.

        The first is the same object as the last time, unless the sparsity may have changed.
        """
        system = self.unit.system
        if system.matrix_free:
            return self._probe()
        info = system._subjacs_info
        if self._pattern is None or self._structure != self._read_structure():
            self._pattern = self._read_pattern()
            self._structure = self._read_structure()
        values = [info[key]["val"] for key in self._keys]
        for at in self._sparse:
            values[at] = values[at].data
        return self._pattern, np.concatenate(values or [np.zeros(0)], axis=None).real

    def _read_structure(self) -> list[bytes]:
        """Return the indices of SciPy's matrices, which a component is free to replace."""
        info = self.unit.system._subjacs_info
        matrices = [info[self._keys[at]]["val"] for at in self._sparse]
        return [
            part.tobytes()
            for m in matrices
            for part in (m.coords if m.format == "coo" else (m.indices, m.indptr))
        ]

    def _read_pattern(self) -> tuple[Indices, Indices, Array]:
        unit, system = self.unit, self.unit.system
        outputs, inputs = _spans(system._outputs), _spans(system._inputs)
        parts = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        self._keys, self._sparse = [], []
        for (of, wrt), meta in system._subjacs_info.items():
            if wrt in inputs and self._varying[inputs[wrt]].any():
                columns, factors = unit.sources[inputs[wrt]], unit.factor[inputs[wrt]]
            elif wrt in outputs and self.implicit:
                columns = self.rows[outputs[wrt]]
                factors = np.ones(columns.size)
            else:
                continue
            rows = self.rows[outputs[of]]
            if meta.get("diagonal"):
                at_row = at_column = np.arange(rows.size)
            elif meta["rows"] is not None:
                at_row, at_column = meta["rows"], meta["cols"]
            elif sparse.issparse(meta["val"]):
                self._sparse.append(len(self._keys))
                at_row, at_column = _coordinates(meta["val"])
            else:
                at_row, at_column = np.divmod(np.arange(rows.size * columns.size), columns.size)
            self._keys.append((of, wrt))
            parts.append((rows[at_row], columns[at_column], factors[at_column]))
        rows, columns, factors = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, factors

    @property
    def products_for_matrix(self) -> int:
        """How many products it takes to build the matrix."""
        if self._model.mode == "rev":
            return self.rows.size
        return int(self._varying.sum()) + self.implicit * self.rows.size

    def _probe(self) -> tuple[tuple[Indices, Indices, Array], Array]:
        """Build a matrix-free component's matrix from products."""
        unit, size = self.unit, self.rows.size
        columns, factors = np.r_[unit.sources, self.rows], np.r_[unit.factor, np.ones(size)]
        wanted = np.r_[self._varying, np.full(size, self.implicit)]
        parts = [(self.rows[:0], self.rows[:0], np.zeros(0))]
        if self._model.mode == "rev":
            for row in range(size):
                product = self.pull(np.eye(1, size, row)[0])
                at = np.flatnonzero(wanted & (product != 0))
                parts.append((np.full_like(at, row), at, product[at]))
        else:
            for column in np.flatnonzero(wanted).tolist():
                seed = np.eye(1, columns.size, column)[0]
                product = self.push(seed[:-size], seed[-size:])
                at = np.flatnonzero(product)
                parts.append((at, np.full_like(at, column), product[at]))
        at_row, at_column, values = map(np.concatenate, zip(*parts, strict=True))
        return (self.rows[at_row], columns[at_column], factors[at_column]), values

    def push(self, inputs: Array | float, outputs: Array | float = 0.0) -> Array:
        """Return the change in the residuals for changes in the inputs and outputs."""
        system = self.unit.system
        system._dinputs.set_val(inputs)
        system._doutputs.set_val(outputs)
        with scaled(system):
            system._apply_linear("fwd")
        return system._dresiduals.asarray(copy=True)

    def pull(self, residuals: Array) -> Array:
        """Return the transposed product: the inputs' part, and then the outputs'."""
        system = self.unit.system
        system._dresiduals.set_val(residuals)
        with scaled(system):
            system._apply_linear("rev")
        return np.concatenate([system._dinputs.asarray(), system._doutputs.asarray()])

    def solve(self, known: Array, mode: str) -> Array:
        """Solve with the derivatives of the residuals by the outputs, or with their transpose."""
        if not self.implicit:
            return -known
        system = self.unit.system
        given, found = system._dresiduals, system._doutputs
        if mode == "rev":
            given, found = found, given
        given.set_val(known)
        found.set_val(0.0)
        if system._linear_solver is None:
            system._solve_linear_wrapper(system._doutputs, system._dresiduals_wrapper, mode)
        else:
            system._dinputs.set_val(0.0)
            with scaled(system), quiet(system._linear_solver, atol=0.0, rtol=TIGHT):
                if not self._solver_is_ready:
                    system._linear_solver._linearize()
                    self._solver_is_ready = True
                system._solve_linear(mode, None, None)
        return found.asarray(copy=True)
