"""OpenMDAO's private contract with a driver, behind plain hooks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import openmdao.api as om
from openmdao.core import problem as problem_module
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver, DriverResult, RecordingDebugging, SaveOptResult

from .integers import save_discretes


class AdaptedDriver(Driver):
    """A constrained optimizer of one objective."""

    iter_count: int
    _knows_model = _has_fixed_coloring = _takes_integers = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in (
            "optimization",
            "inequality_constraints",
            "equality_constraints",
            "two_sided_constraints",
            "linear_constraints",
            "gradients",
        ):
            self.supports[feature] = True
        self.supports["integer_design_vars"] = self._takes_integers
        self.supports["distributed_design_vars"] = True
        self.supports._read_only = True
        self._message = ""

    def _add_options(self) -> None:
        """Declare the driver's options."""

    def _on_setup(self) -> None:
        """React to a new Problem or a new ``setup()``, after which the model is another."""

    def _on_problem(self, problem: om.Problem) -> None:
        """React to becoming the driver of `problem`."""

    def _gives_each_rank_a_model(self) -> bool:
        """Return whether, in a Problem on several MPI ranks, each is to have the whole model."""
        return False

    def _before_recorders(self) -> None:
        """Act in ``final_setup()``, before any recorder has opened its file."""

    def _refuse_unsupported(self) -> None:
        """Raise with a remedy, if what OpenMDAO has just refused is unsupported here."""

    def _iterations_of_run(self) -> int:
        """Return the result's ``iter_count``."""
        return int(self.iter_count)

    def _declare_options(self) -> None:
        self._add_options()

    def _set_problem(self, problem: om.Problem) -> None:
        self._knows_model = False
        self._on_setup()
        super()._set_problem(problem)
        self._on_problem(problem)

    def _setup_comm(self, comm: Any) -> Any:
        self._on_setup()
        if comm.size > 1 and self._gives_each_rank_a_model():
            return comm.Split(comm.rank)
        return super()._setup_comm(comm)

    def _update_voi_meta(self, model: om.Group, responses: Any, desvars: Any) -> tuple[int, int]:
        sizes = super()._update_voi_meta(model, responses, desvars)
        self._before_recorders()
        return sizes

    def _setup_driver(self, problem: om.Problem) -> None:
        try:
            super()._setup_driver(problem)
        except (RuntimeError, KeyError):
            self._refuse_unsupported()
            raise
        self._knows_model = True

    def _run(self) -> DriverResult:
        # The inherited method hides the components that no derivative needs, and runs them apart.
        with SaveOptResult(self):
            self.result.success = not self.run()
        return self.result

    def _update_result(self, result: DriverResult) -> None:
        result.iter_count = self._iterations_of_run()

    def _get_name(self) -> str:
        return type(self).__name__

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        return super()._get_recorder_metadata(case_name) | {"msg": self._message}

    def use_fixed_coloring(self, coloring: Any = None) -> None:
        """Accept the line of a script for another driver. The file need not exist."""
        self._has_fixed_coloring = True

    def _has_coloring(self) -> bool:
        """Tell whether the script has asked for a coloring of the whole model's derivatives."""
        return bool(self._coloring_info.dynamic or self._has_fixed_coloring)

    def check_relevance(self) -> None:
        """Say nothing of constraints that no design variable reaches: the partition lists them."""


def problem_of(driver: Driver) -> om.Problem:
    """Return the Problem that `driver` belongs to, which must be set up."""
    problem = driver._problem() if driver._problem else None
    if problem is None or problem._metadata["setup_status"] < _SetupStatus.POST_SETUP:
        raise RuntimeError(
            f"{driver.msginfo}: there is no model to look at yet. "
            "Assign the driver to prob.driver and call prob.setup() first."
        )
    return problem


def assigned_problem(driver: Driver) -> om.Problem | None:
    """Return the Problem that `driver` belongs to, if any, whether or not it is set up."""
    return driver._problem() if driver._problem else None


def finish_setup(driver: AdaptedDriver) -> None:
    """Call ``final_setup()`` unless it has been done with this driver."""
    problem = problem_of(driver)
    if problem._metadata["setup_status"] < _SetupStatus.POST_FINAL_SETUP or not driver._knows_model:
        problem.final_setup()


def check_starts(driver: Driver) -> None:
    """Honour the ``invalid_desvar_behavior`` option."""
    driver._check_for_invalid_desvar_values()


def nested_problem(name: str, parent: om.Problem) -> om.Problem:
    """Return a Problem on one process, with no reports, that leaves other Problems' names alone."""
    comm = parent.comm
    if comm.size > 1:
        from mpi4py import MPI

        comm = MPI.COMM_SELF
    problem = om.Problem(
        comm=comm, reports=False, work_dir=parent.options["work_dir"], name=f"{name}#"
    )
    # Default names are numbered by the length of this list, and the name only has to be unique
    # within the parent's output folder.
    problem_module._problem_names.remove(problem._name)
    problem._name = name
    return problem


def sizes_of_goals(driver: Driver) -> dict[str, list[int]]:
    """Return the number of entries of each design variable and response, by name."""
    sizes: dict[str, list[int]] = {}
    for declared in (driver._designvars, driver._responses):
        for name, meta in declared.items():
            sizes.setdefault(name, []).append(int(meta.get("global_size", meta["size"])))
    return sizes


def write_scaling_report(driver: Driver) -> None:
    """Write OpenMDAO's scaling report if it is active. It waits for totals, which never come."""
    problem = problem_of(driver)
    if problem._has_active_report("scaling"):
        file = problem.get_reports_dir() / "driver_scaling_report.html"
        driver.scaling_report(outfile=file, show_browser=False, jac=False)


def save_state(problem: om.Problem) -> Callable[[], None]:
    """Return a function that gives the model back its present values."""
    vectors = problem.model.get_nonlinear_vectors()
    saved = [vector.asarray(copy=True) for vector in vectors]
    restore_discretes = save_discretes(problem.model)

    def restore() -> None:
        for vector, values in zip(vectors, saved, strict=True):
            vector.set_val(values)
        restore_discretes()

    return restore


class Cases:
    """A driver's cases. What subsystems record between two of them belongs to the later one."""

    def __init__(self, driver: AdaptedDriver) -> None:
        self._driver = driver
        self._stack = driver._recording_iter.stack

    def __enter__(self) -> Cases:
        self._depth = len(self._stack)
        self._open_next()
        return self

    def __exit__(self, *exception: object) -> None:
        del self._stack[self._depth :]

    def add_derivatives(self) -> None:
        """Give the open case the model's total derivatives, if the user's options ask for them."""
        driver = self._driver
        recorded = (
            driver.recording_options["record_derivatives"] and driver._rec_mgr.has_recorders()
        )
        if recorded or "totals" in driver.options["debug_print"]:
            self._stack.pop()  # OpenMDAO opens the case again by itself
            driver._compute_totals()
            self._open_next()

    def record(self, message: str) -> None:
        """Record and debug-print the model's present values, with `message` as ``case.msg``."""
        driver = self._driver
        self._stack.pop()
        driver._message = message
        try:
            with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
                driver.iter_count += 1
        finally:
            driver._message = ""
            self._open_next()

    def skip(self) -> None:
        """Count an iteration of the driver that is not recorded."""
        self._stack.pop()
        self._driver.iter_count += 1
        self._open_next()

    def _open_next(self) -> None:
        self._stack.append((self._driver._get_name(), self._driver.iter_count))
