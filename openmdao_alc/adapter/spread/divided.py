"""A piece whose numbers are divided among its ranks. OpenMDAO runs it and solves its equations.

All of its ranks make each call together, and no state leaves its rank.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import sparse

from ...coordination.data.structure import Array
from ...partition.graph import ancestors
from ..driver import AdaptedDriver
from ..judges import TIGHT
from ..solvers import converging, quiet, solvers_to_watch
from ..system import scaled
from .boundary import Boundary
from .coloring import Coloring

_SOLVED = 1e-9
"""The relative residual at which the answer of the piece's own linear solver is taken as it is."""
_KRYLOV_STEPS = 500


def modes_of(driver: AdaptedDriver, boundary: Boundary, piece: str) -> list[str]:
    """Return the directions in which a piece can be differentiated, the best first.

    A matrix-free component may have only those that the user's own run would ask of it.
    """
    problem, outline = driver._problem(), boundary.outline
    if problem._orig_mode != "auto":
        return [problem._mode]
    if not any(outline.systems[path].has_products for path in outline.live_paths(piece)):
        return sorted(("rev", "fwd"), key=partial(boundary.seeds, piece))
    other = "rev" if problem._mode == "fwd" else "fwd"
    return [problem._mode, other] if driver._has_coloring() else [problem._mode]


class Divided:
    """With residuals R, states u and the values x that it reads, R_u du = -R_x dx."""

    def __init__(self, driver: AdaptedDriver, boundary: Boundary, piece: str, comm: Any) -> None:
        """`comm` has the piece's ranks, and is ours alone."""
        self._system = system = boundary.systems[piece]
        self._comm, self._inputs = comm, boundary.inputs(piece)
        self._designed = boundary.outputs(system, boundary.reads[piece])
        self._results = boundary.outputs(system, boundary.gives[piece])
        self._shape = len(boundary.gives[piece]), len(boundary.reads[piece])
        self._names = boundary.names_of(boundary.gives[piece])
        self._speaks = boundary.speaks_for(system)
        self._coloring = Coloring(self._shape, modes_of(driver, boundary, piece), self.products)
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

    def jacobian(self) -> Array:
        """Return the derivatives at the last run."""
        self.linearize()
        return self._coloring.jacobian()

    def linearize(self) -> None:
        """Prepare for products at the last run."""
        system, solver = self._system, self._system._linear_solver
        with self._as_for_totals(), scaled(system):
            system._linearize(sub_do_ln=solver is not None and solver._linearize_children())
            if solver is not None:
                solver._linearize()

    def products(self, mode: str, seeds: sparse.csr_array) -> Array:
        """Return the Jacobian, or in 'rev' its transpose, times each row of `seeds`, as rows."""
        self._mode, product = mode, self._forward if mode == "fwd" else self._reverse
        with self._as_for_totals():
            terms = [product(seeds[[at]].toarray()[0]) for at in range(seeds.shape[0])]
        return self._comm.allreduce(np.reshape(terms, (len(terms), self._shape[mode == "rev"])))

    def drop_colorings(self) -> bool:
        """See `Coloring.drop`."""
        return self._coloring.drop()

    @contextmanager
    def _as_for_totals(self) -> Iterator[None]:
        system = self._system
        with ExitStack() as stack:
            if system._problem_meta["has_par_deriv_color"]:  # where relevance differs by rank
                stack.enter_context(system._relevance.active(False))
            stack.callback(system._problem_meta.update, seed_vars=None)
            stack.enter_context(system._relevance.all_seeds_active())
            if system._linear_solver is not None:
                stack.enter_context(quiet(system._linear_solver))
            yield

    def _forward(self, seed: Array) -> Array:
        system, inputs, results = self._system, self._inputs, self._results
        self._clear()
        system._dinputs.asarray()[inputs.local] = seed[inputs.listed] * inputs.factor
        with scaled(system):
            system._apply_linear("fwd")
        known = -system._dresiduals.asarray()
        known[self._designed.local] = -seed[self._designed.listed]  # R = x - u
        found = self._solve(known)[results.local] * results.speaks
        return np.bincount(results.listed, found, self._shape[0]).astype(float)

    def _reverse(self, seed: Array) -> Array:
        system, inputs, designed = self._system, self._inputs, self._designed
        # A group with approx_totals sums over its ranks only if it sees a distributed seed.
        system._problem_meta["seed_vars"] = sorted({self._names[i] for i in np.flatnonzero(seed)})
        known = np.zeros(len(system._outputs))
        known[self._results.local] = seed[self._results.listed]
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
