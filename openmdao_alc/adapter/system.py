"""Run one component or group where it lives, touching nothing outside it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
from openmdao.core.system import System

from ..coordination.data.structure import Array, EvaluationError
from .failures import blame_domain, is_bad_point, original
from .graph import Model
from .integers import save_discretes
from .slots import Slots
from .solvers import solvers_to_watch
from .solving import Solving

_NOTHING = nullcontext()


class Calls:
    """The context of every call into the model."""

    def __init__(self, model: Model) -> None:
        self._root = model.root
        self._was_active: list[bool | None] = []

    def __enter__(self) -> None:
        # Relevance hides the systems and partials that some other derivative did not need.
        relevance = self._root._relevance
        self._was_active.append(relevance._active)
        relevance._active = False

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._root._relevance._active = self._was_active.pop()
        if error is not None and is_bad_point(error):
            raise EvaluationError(str(original(error))) from original(error)


def scaled(system: System) -> AbstractContextManager:
    """Return the context in which OpenMDAO's private methods expect a system's vectors."""
    if system._has_output_scaling or system._has_resid_scaling:
        return system._scaled_context_all()
    return _NOTHING


class Unit:
    """A system whose inputs come from a private vector of values, where its outputs go too."""

    def __init__(self, model: Model, system: System, slots: Slots) -> None:
        self.system = system
        wiring = model.wiring_of(system)
        self.sources, self.factor = slots.of(wiring.sources), wiring.factor
        self._offset = wiring.offset
        self._converts = bool(np.any(wiring.factor != 1) or np.any(wiring.offset))
        self.outputs = slots.span(model.outputs_of(system))
        self._discrete = model.discrete_sources(system)
        self._load_integers = model.integers.loader(system, slots)
        self.iterates = bool(solvers_to_watch(system))
        self._solving = Solving(model, system) if self.iterates else None

    @property
    def units(self) -> list[Unit]:
        """The systems that this step runs, as a loop would give them."""
        return [self]

    def load(self, values: Array) -> None:
        """Give the system its inputs, and its outputs as guesses."""
        inputs = values[self.sources]
        if self._converts:
            inputs = (inputs + self._offset) * self.factor
        self.system._inputs.asarray()[:] = inputs
        self.system._outputs.asarray()[:] = values[self.outputs]
        if self._load_integers:
            self._load_integers(values)
        for target, inner, source, outer in self._discrete:
            target._discrete_inputs[inner] = source._discrete_outputs[outer]

    def run(self, values: Array) -> None:
        """Compute the system's outputs, with its own solvers."""
        self._call(self._solving.run if self._solving else self.system._solve_nonlinear, values)
        values[self.outputs] = self.system._outputs.asarray()

    def guess(self, values: Array) -> None:
        """Let an implicit component guess its states, if it can."""
        system = self.system
        if system._has_guess:
            self._call(system._guess_nonlinear, values)
            values[self.outputs] = system._outputs.asarray()

    def residuals(self, values: Array) -> Array:
        """Return a component's residuals. An explicit one's are its results less its outputs."""
        self._call(self.system._apply_nonlinear, values)
        return self.system._residuals.asarray(copy=True)

    def _call(self, method: Callable[[], None], values: Array) -> None:
        """Call a method of the system at `values`, and tell whose fault an exception is."""
        try:
            self._call_once(method, values)
        except Exception as error:
            self._blame_inputs(error)
            blame_domain(error, lambda: self._call_once(method, values))
            raise

    def _call_once(self, method: Callable[[], None], values: Array) -> None:
        self.load(values)
        with scaled(self.system):
            method()

    def _blame_inputs(self, error: Exception) -> None:
        """A system that is handed NaN may raise anything, and the fault is the point's."""
        inputs = self.system._inputs
        for name, start, stop in inputs.ranges():
            if not np.isfinite(inputs.asarray()[start:stop]).all():
                raise EvaluationError(f"'{name}' is not finite: {error}") from error

    def fingerprint(self) -> bytes:
        """Return what changes whenever somebody runs the system at another point."""
        return self.system._inputs.asarray().tobytes() + self.system._outputs.asarray().tobytes()

    @contextmanager
    def complex_step(self) -> Iterator[None]:
        """Within the context, the system computes in complex numbers."""
        self.system._set_complex_step_mode(True)
        try:
            yield
        finally:
            self.system._set_complex_step_mode(False)
            for vector in self.system.get_nonlinear_vectors():
                vector._data.imag = 0.0


def forget_linearizations(components: Iterable[System]) -> None:
    """Make every component build its Jacobian anew for whoever linearizes it next."""
    for component in components:
        if component._has_approx:
            component._old_relevance = (None, None)


class Values:
    """A root group's values, and the flags that an interrupted run may leave behind."""

    def __init__(self, root: System) -> None:
        self._root = root
        self._values = [vector.asarray(copy=True) for vector in root.get_nonlinear_vectors()]
        self._restore_discretes = save_discretes(root)

    def restore(self) -> None:
        """Put the model back as it was."""
        root = self._root
        if root._outputs._alloc_complex and root._use_derivatives:
            root._set_complex_step_mode(False)
        root._set_finite_difference_mode(False)
        root._problem_meta["solver_info"].clear()
        for vector, values in zip(root.get_nonlinear_vectors(), self._values, strict=True):
            vector._data[:] = values
        self._restore_discretes()


class Snapshot(Values):
    """Those of a model, with the run of the real one that they belong to if it is a stand-in."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.root)
        self._model, self._whole_run = model, model.whole_run

    def restore(self) -> None:
        """Put the model back as it was."""
        super().restore()
        self._model.whole_run = self._whole_run
