"""A piece whose numbers are divided among its ranks. OpenMDAO runs it and solves its equations.

All of its ranks make each call together, and no state leaves its rank.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import openmdao.api as om

from ...coordination.data.structure import Array
from ...partition.graph import ancestors
from ..judges import TIGHT
from ..solvers import converging, quiet, solvers_to_watch
from ..system import scaled
from .boundary import Boundary

_SOLVED = 1e-9
"""The relative residual at which the answer of the piece's own linear solver is taken as it is."""
_KRYLOV_STEPS = 500


class Divided:
    """With residuals R, states u and the values x that it reads, R_u du = -R_x dx."""

    def __init__(self, driver: om.Driver, boundary: Boundary, piece: str, comm: Any) -> None:
        """`comm` has the piece's ranks, and is ours alone."""
        self._system = system = boundary.systems[piece]
        self._comm, self._inputs = comm, boundary.inputs(piece)
        self._designed = boundary.outputs(system, boundary.reads[piece])
        self._results = boundary.outputs(system, boundary.gives[piece])
        self._shape = len(boundary.gives[piece]), len(boundary.reads[piece])
        self._speaks = boundary.speaks_for(system)
        problem, outline = driver._problem(), boundary.outline
        self._mode = problem._mode
        has_products = any(outline.systems[path].has_products for path in outline.live_paths(piece))
        if problem._orig_mode == "auto" and not has_products:
            self._mode = "fwd" if self._shape[1] < self._shape[0] else "rev"
        above = [boundary.systems[group]._linear_solver for group in ancestors(piece)]
        self._is_trusted = all(type(solver) is om.LinearRunOnce for solver in above)
        """Whether OpenMDAO itself would take the answer of the piece's linear solver for exact."""

    def run(self, point: Array, states: Array) -> Array:
        """Return this rank's outputs at `point`, solved for from `states`."""
        system = self._system
        system._outputs.asarray()[:] = states
        self._designed.write(system._outputs.asarray(), point)
        self._inputs.write(system._inputs.asarray(), point)
        with ExitStack() as stack:
            stack.enter_context(system._relevance.active(False))
            if solvers := solvers_to_watch(system):
                stack.enter_context(converging(solvers))
            with scaled(system):
                system._solve_nonlinear()
        return system._outputs.asarray(copy=True)

    def results(self, states: Array) -> Array:
        """Return the results among all ranks' `states`."""
        return self._results.gather(self._comm, states, self._shape[0])

    def differentiate(self) -> Array:
        """Return this rank's terms of the derivatives at the last run."""
        system, jacobian = self._system, np.zeros(self._shape)
        with self._as_for_totals():
            solver = system._linear_solver
            with scaled(system):
                system._linearize(sub_do_ln=solver is not None and solver._linearize_children())
                if solver is not None:
                    solver._linearize()
            if self._mode == "fwd":
                for column in range(self._shape[1]):
                    jacobian[:, column] = self._column(column)
            else:
                for row in range(self._shape[0]):
                    jacobian[row] = self._row(row)
        return jacobian

    def jacobian(self, terms: Array) -> Array:
        """Return the sum of all ranks' `terms`."""
        self._comm.Allreduce(terms.copy(), terms)
        return terms

    def drop_colorings(self) -> bool:
        """Do nothing: the derivatives are OpenMDAO's."""
        return False

    @contextmanager
    def _as_for_totals(self) -> Iterator[None]:
        system = self._system
        with ExitStack() as stack:
            if system._problem_meta["has_par_deriv_color"]:  # where relevance differs by rank
                stack.enter_context(system._relevance.active(False))
            stack.enter_context(system._relevance.all_seeds_active())
            if system._linear_solver is not None:
                stack.enter_context(quiet(system._linear_solver))
            yield

    def _column(self, column: int) -> Array:
        system, inputs, results = self._system, self._inputs, self._results
        self._clear()
        at = inputs.listed == column
        system._dinputs.asarray()[inputs.local[at]] = inputs.factor[at]
        with scaled(system):
            system._apply_linear("fwd")
        known = -system._dresiduals.asarray()
        known[self._designed.local[self._designed.listed == column]] = -1.0  # R = x - u
        found = self._solve(known)[results.local] * results.speaks
        return np.bincount(results.listed, found, self._shape[0]).astype(float)

    def _row(self, row: int) -> Array:
        system, inputs, designed = self._system, self._inputs, self._designed
        known = np.zeros(len(system._outputs))
        known[self._results.local[self._results.listed == row]] = 1.0
        adjoint = self._solve(known)
        self._product(adjoint)
        read = system._dinputs.asarray()[inputs.local] * inputs.factor * inputs.speaks
        found = np.r_[read, adjoint[designed.local] * designed.speaks]
        listed = np.r_[inputs.listed, designed.listed]
        return -np.bincount(listed, found, self._shape[1]).astype(float)

    def _clear(self) -> None:
        for vector in self._system.get_linear_vectors():
            vector.set_val(0.0)

    def _through(self, method: Callable[[str], None], values: Array, is_product: bool) -> Array:
        system = self._system
        given, found = system._doutputs, system._dresiduals
        if is_product == (self._mode == "rev"):
            given, found = found, given
        self._clear()
        given.set_val(values)
        with scaled(system):
            method(self._mode)
        return found.asarray(copy=True)

    def _product(self, values: Array) -> Array:
        return self._through(self._system._apply_linear, values, is_product=True)

    def _by_own_solver(self, known: Array) -> Array:
        return self._through(self._system._solve_linear, known, is_product=False)

    def _solve(self, known: Array) -> Array:
        """Solve with R_u or its transpose. Its own solver may be only a part of one above it."""
        found = self._by_own_solver(known)
        if self._is_trusted or self._meets(found, known):
            return found
        for preconditioner in (self._by_own_solver, np.copy):
            if self._meets(better := self._by_krylov(known, preconditioner), known):
                return better
        return found  # as where a code's products leave out the rows that its solver clamps

    def _meets(self, found: Array, known: Array) -> bool:
        vectors = np.array([self._product(found) - known, known])[:, self._speaks]
        error, size = self._comm.allreduce((vectors**2).sum(axis=1))
        return bool(error <= _SOLVED**2 * size)

    def _by_krylov(self, known: Array, preconditioner: Callable[[Array], Array]) -> Array:
        from petsc4py import PETSc

        comm, found = self._system.comm, np.zeros_like(known)
        vectors = [PETSc.Vec().createWithArray(v, comm=comm) for v in (known.copy(), found)]
        sizes = [(len(known), PETSc.DETERMINE)] * 2
        operators = _Operators(self._product, preconditioner)
        matrix = PETSc.Mat().createPython(sizes, operators, comm=comm).setUp()
        solver = PETSc.KSP().create(comm)
        solver.setOperators(matrix)
        solver.setType("fgmres")
        solver.setGMRESRestart(_KRYLOV_STEPS // 5)
        solver.setTolerances(rtol=TIGHT, atol=0.0, max_it=_KRYLOV_STEPS)
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(operators)
        solver.solve(*vectors)
        for made in (solver, matrix, *vectors):
            made.destroy()
        return found


class _Operators:
    """A matrix and a preconditioner, as PETSc calls them."""

    def __init__(self, product: Callable[[Array], Array], solve: Callable[[Array], Array]) -> None:
        self._product, self._solve = product, solve

    def mult(self, _: Any, given: Any, found: Any) -> None:
        found.array[:] = self._product(given.array_r)

    def apply(self, _: Any, given: Any, found: Any) -> None:
        found.array[:] = self._solve(given.array_r)
