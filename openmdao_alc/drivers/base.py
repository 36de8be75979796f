"""What every architecture shares. A subclass names a coordination method, and adds its options."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import openmdao.api as om
from openmdao.core.driver import Driver

from ..adapter.driver import (
    AdaptedDriver,
    assigned_problem,
    check_starts,
    finish_setup,
    problem_of,
    sizes_of_goals,
    write_scaling_report,
)
from ..adapter.recording import has_recorders
from ..adapter.relay import keep_off_disk
from ..adapter.spread.survey import is_spread, wants_ranks
from ..assembly.assembly import Assembly, refuse_unsupported
from ..coordination.data.records import Cost, Halt, Outcome, Restart, Round, Status
from ..coordination.data.settings import Settings
from ..coordination.data.structure import Decomposition
from ..coordination.local.tasks import Executor
from ..coordination.loop import Method, coordinate
from ..execution.choice import site_for
from ..execution.options import declare_execution_options
from ..execution.site import Job, Site, Venue
from ..execution.world import do_without_petsc
from ..partition.table import PartitionTable
from ..reporting.case_file import Run
from ..reporting.history import History
from ..reporting.plugin import report
from ..reporting.record import Record, describe_problem
from ..subproblems.limits import Limit, narrowed
from ..subproblems.subproblems import Subproblems
from .debrief import Debrief, Trace
from .fatal import raising_when_stuck
from .former import declare_former_options, warn_of_former_settings
from .hotstart import PARTITION_RULES, Checkpoint, RecorderFiles
from .journal import Journal
from .options import declare_shared_options
from .repartition import until_the_partition_holds
from .result import CoordinationResult, conclude
from .verification import WholeModel


class DecompositionDriver(AdaptedDriver):
    """Splits the model, has a method coordinate the parts, and checks the answer on the whole."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.result: CoordinationResult = CoordinationResult(self)
        self.opt_settings: dict[str, Any] = {}
        """Ignored, with a warning: a script may fill it for the driver that this one replaces."""
        self.fail = False
        """Whether the last run failed, as OpenMDAO's own drivers have it."""
        self._files = RecorderFiles()
        self._subproblems = Subproblems()
        self._assembly: Assembly | None = None
        self._assembled_with = ""
        self._journal: Journal | None = None
        self._history: History | None = None

    # What an architecture chooses.

    def _method(self) -> tuple[str, Method]:
        """Return the coordination method and its name, or refuse options that make no sense."""
        raise NotImplementedError

    def _check(self, decomposition: Decomposition) -> None:
        """Refuse options that do not fit these subproblems."""

    def _solves_equation_6(self) -> bool:
        """Tell whether the method's master is the one that `master` holds."""
        return False

    def _loop(self, journal: Journal) -> Callable[..., Outcome]:
        """Return what runs the method: `coordinate`, or a search that calls it."""
        return coordinate

    def _settings(self) -> Settings:
        """Return the method's settings, for a run that begins now."""
        deadline = time.perf_counter() + (self.options["time_limit"] or float("inf"))
        return Settings(tol=self.options["tol"], maxiter=self.options["maxiter"], deadline=deadline)

    # The public interface.

    @property
    def partition(self) -> PartitionTable:
        """How the model is split, and why. It prints as a table."""
        return self._assembled().partition

    @property
    def subproblems(self) -> Mapping[str, om.Problem]:
        """Each subproblem's Problem by name, holding its last targets and design."""
        self._assembled()
        return self._subproblems

    @property
    def master(self) -> om.Problem:
        """The master Problem, holding the last responses and design."""
        self._assembled()
        return self._subproblems.master()

    @property
    def history(self) -> History:
        """The rounds of the last ``run_driver()``, whether or not it came to an end."""
        if self._journal is None or not self._journal.run.header:
            raise RuntimeError(f"{self.msginfo}: there is no history before run_driver().")
        return self._history or History(self._journal.run)

    def set_subproblem_driver(self, name: str, driver: Driver | None) -> None:
        """Have `driver` optimize one subproblem, in place of the built-in SQP method.

        Parameters
        ----------
        name : str
            A key of `subproblems`.
        driver : Driver or None
            Any OpenMDAO optimizer, which serves this subproblem alone. None restores the default.
        """
        self._subproblems.set_driver(name, driver)

    def get_exit_status(self) -> str:
        """Return the name of the reason why the last run ended, such as ``'SUCCESS'``."""
        return str(self.result.exit_status)

    def run(self) -> bool:
        """Optimize the model, and return whether that failed."""
        self.result.reset()
        self._journal = self._history = None
        self.fail = True
        try:
            with self._site() as site:
                self._method()
                refuse_unsupported(self)
                site.collectively(partial(check_starts, self))
                warn_of_former_settings(self, self._has_coloring())
                with ExitStack() as stack:
                    journal = self._optimize(site, stack)
                if journal.failure:  # only now, so that the model keeps the best design
                    raise journal.failure
        except BaseException as error:
            interrupted = isinstance(error, KeyboardInterrupt | SystemExit)
            self.result.exit_status = "INTERRUPTED" if interrupted else "ERROR"
            self.result.message = str(error)
            if self._journal:  # OpenMDAO writes its reports only after a run that returns
                report(problem_of(self))
            raise
        self.fail = self.result.exit_status != Status.SUCCESS.name
        return self.fail

    # OpenMDAO's hooks.

    def _add_options(self) -> None:
        declare_shared_options(self.options)
        declare_execution_options(self.options, self._on_run_parallel)
        declare_former_options(self.options)

    def _on_setup(self) -> None:
        self._assembly = None

    def _before_recorders(self) -> None:
        site, hotstart = self._site(), self.options["hotstart_file"]
        if site.is_root or site.model_ranks == 1:  # else OpenMDAO knows which rank records what
            self._files.guard(problem_of(self), hotstart, site.is_root)
        if not site.is_root:
            master = self._subproblems.running_master()
            problems = self._subproblems.built() + ([master.problem] if master else [])
            keep_off_disk(self._subproblems.drivers(), problems)

    def _on_problem(self, problem: om.Problem) -> None:
        self._on_run_parallel(None, self.options["run_parallel"])

    def _on_run_parallel(self, _: object, value: bool) -> bool:
        if value and (problem := assigned_problem(self)) is not None:
            do_without_petsc(problem)
        return value

    def _gives_each_rank_a_model(self) -> bool:
        problem = assigned_problem(self)
        return bool(self.options["run_parallel"] and problem and not wants_ranks(problem.model))

    def _refuse_unsupported(self) -> None:
        refuse_unsupported(self)

    def _iterations_of_run(self) -> int:
        return len(self._journal.run.rounds) if self._journal else 0

    # The run. Under MPI, every rank goes through it.

    def _warn_of_bounds(self, couplings: list[str]) -> None:
        if couplings:
            om.issue_warning(
                f"these couplings end on their bounds: {', '.join(map(repr, couplings))}. A better "
                "design may lie beyond. If the model can be evaluated there, widen the bounds in "
                "the 'couplings' option.",
                prefix=self.msginfo,
                category=om.DriverWarning,
            )

    def _watched(self, executor: Executor) -> Executor:
        """Return the executor to use. A comparison puts its meter here."""
        return executor

    def _site(self) -> Site:
        return site_for(problem_of(self), self.options)

    def _partition_options(self) -> dict[str, Any]:
        keys = "partition", "couplings", "max_link_size", "gradient_method"
        return {key: self.options[key] for key in keys}

    def _assemble(
        self,
        site: Site,
        stack: ExitStack,
        general: frozenset[str] = frozenset(),
        has_run: bool = False,
        strayed: int | None = None,
    ) -> Assembly:
        """Split the model. An exception that unwinds `stack` gives the model back its state.

        `strayed` is a state that a subproblem has had on another root than the whole model.
        """
        options = self._partition_options()
        model = site.model(self, options)
        with site.turn():
            assembly = Assembly(self, **options, general=general, has_run=has_run, model=model)
            stack.enter_context(assembly)
            if strayed is not None:
                assembly.join_with_sources(strayed)
        while paths := site.on_root(assembly.find_hidden_paths):
            with site.turn():
                assembly.join_hidden(paths)
        if len(assembly.decomposition.blocks) > 1:
            site.align_iteration_counts()
        self._assembly, self._assembled_with = assembly, repr(options)
        self._subproblems.attach(problem_of(self), assembly)
        return assembly

    def _assembled(self) -> Assembly:
        """Return the last run's assembly, or else run the model once and split it."""
        if self._assembly is not None and self._assembled_with == repr(self._partition_options()):
            return self._assembly
        finish_setup(self)
        if is_spread(problem_of(self)):
            with self._site() as site, ExitStack() as stack:
                refuse_unsupported(self)
                return self._assemble(site, stack)
        refuse_unsupported(self)
        with self._site().aside(), ExitStack() as stack:
            return self._assemble(Site(problem_of(self), self.options), stack)  # this rank alone

    def _optimize(self, site: Site, stack: ExitStack) -> Journal:
        settings, checkpoint = self._settings(), None
        if self.options["hotstart_file"]:
            checkpoint = site.on_root(partial(self._files.read, sizes_of_goals(self)))
        general = checkpoint.general if checkpoint else frozenset()
        self.iter_count = max(self.iter_count, self._files.first_case())
        journal = self._journal = Journal(self, stack.enter_context(site.cases(self)), site.is_root)
        assembly = self._assemble(site, stack, general)
        site.collectively(partial(write_scaling_report, self))
        checkpoints = iter([checkpoint])  # it serves the first partition alone

        def attempt(assembly: Assembly, settings: Settings) -> tuple[Outcome, WholeModel]:
            self._subproblems.check_drivers()
            self._check_master()
            limits = self._subproblems.limits()
            begun = self._begin(site, assembly, limits, next(checkpoints, None), journal)
            decomposition, restart, checkpoint = begun
            whole = WholeModel(self, assembly, settings.tol, limits)
            if not settings.maxiter:
                return self._stay_at_start(site, decomposition, whole), whole
            outcome = self._coordinate(
                site, decomposition, settings, restart, checkpoint, journal, whole
            )
            return outcome, whole

        def reassemble(general: frozenset[str], strayed: int | None) -> Assembly:
            return self._assemble(site, stack, general, has_run=True, strayed=strayed)

        outcome, whole = until_the_partition_holds(
            assembly, settings, attempt, reassemble, site, journal
        )
        self._subproblems.hold(outcome.best)
        if outcome.best is not None or not self.options["maxiter"]:
            self.result.objective = whole.objective()
        self._history = journal.end(outcome, self.result.objective)
        conclude(self.result, self._history, journal.costs)
        if outcome.best and outcome.status is Status.SUCCESS and self.options["couplings"]:
            self._warn_of_bounds(whole.couplings_on_bounds(outcome.best))
        return journal

    def _check_master(self) -> None:
        """Refuse a driver on a master that will not run, and warn of a recorder on it."""
        master = self._subproblems.running_master()
        if master is None or (self._solves_equation_6() and not master.is_nonlinear):
            return
        if self._solves_equation_6():
            cause = "the nonlinear linking functions are optimized as one more subproblem"
            remedy = "Make them affine, or name their systems in the partition option"
        else:
            cause = f"method '{self._method()[0]}' does not solve the master's equation (6)"
            remedy = (
                "Use ALCDriver with method='alternating', 'inexact' or 'exact', and the default "
                "coordination and linking"
            )
        if master.has_driver:
            raise ValueError(
                f"{self.msginfo}: the master's driver cannot run, because {cause}. {remedy}. Or "
                "take the driver off, with driver.master.driver = openmdao.core.driver.Driver()."
            )
        om.issue_warning(
            f"the master's recorder gets no cases, because {cause}. {remedy}.",
            prefix=self.msginfo,
            category=om.DriverWarning,
        )

    def _stay_at_start(
        self, site: Site, decomposition: Decomposition, whole: WholeModel
    ) -> Outcome:
        blocks, master = decomposition.blocks, decomposition.master
        with site.turn():
            error = whole.run_at([block.start for block in blocks], master.start)
        message = "'maxiter' is 0, so the model was only run at its start. Raise it to optimize."
        message += f" Besides, {error}" if error else ""
        return Outcome(Status.ITERATION_LIMIT, message, None, 0, [Cost()] * len(blocks))

    def _begin(
        self,
        site: Site,
        assembly: Assembly,
        limits: list[Limit],
        checkpoint: Checkpoint | None,
        journal: Journal,
    ) -> tuple[Decomposition, Restart | None, Checkpoint | None]:
        """Make sure that the run can go ahead, and only then let it touch a recorded file.

        The checkpoint is handed back as it applies to these subproblems.
        """
        decomposition, restart = narrowed(assembly.decomposition, assembly.layout, limits), None
        self._check(decomposition)
        header = self._header(assembly, decomposition) | {"ranks": site.model_ranks}
        if checkpoint:
            if checkpoint.fits_by_name_only(header):
                checkpoint = checkpoint.by_name(decomposition, header)
            decomposition, restart = checkpoint.resume(decomposition, header)
            journal.say(f"Going on from round {checkpoint.round['number']} of {checkpoint.path}\n")
        if site.is_root:
            self._files.release()
        journal.begin(assembly, header | {"after_round": restart.number if restart else None})
        journal.charge(site.on_root(assembly.probe_costs))
        return decomposition, restart, checkpoint

    def _header(self, assembly: Assembly, decomposition: Decomposition) -> Record:
        described = assembly.describe()
        return describe_problem(decomposition, assembly.layout) | {
            "driver": type(self).__name__,
            "method": self._method()[0],
            "tol": self.options["tol"],
            "general": sorted(assembly.general),
            "sizes": sizes_of_goals(self),
            "rules": PARTITION_RULES,
            "joins": assembly.joins,
            "partition": {
                key: described[key] for key in ("table", "decisions", "links", "functions")
            },
        }

    def _coordinate(
        self,
        site: Site,
        decomposition: Decomposition,
        settings: Settings,
        restart: Restart | None,
        checkpoint: Checkpoint | None,
        journal: Journal,
        whole: WholeModel,
    ) -> Outcome:
        traced = self.options["record_subproblems"]
        subproblems = [
            self._subproblems.for_coordination(block, Trace() if traced else None)
            for block in decomposition.blocks
        ]

        def lead(venue: Venue) -> tuple[Outcome, Run]:
            executor = self._watched(venue.executor)
            if checkpoint:
                recalls = checkpoint.recalls()
                executor.run(recalls, checkpoint.last_number)

            def observe(round_: Round) -> None:
                if journal.failure:  # a round later, so that the one which was lost counts
                    raise Halt(Status.ITERATION_LIMIT, "a recorder has failed")
                task = Debrief(with_curvature=round_.accepted and has_recorders(self))
                answers: dict[int, tuple[Record, Cost]] = {}
                if traced or task.with_curvature:
                    tasks = dict.fromkeys(range(len(subproblems)), task)
                    answers = executor.run(tasks, round_.number)
                if journal.records:
                    venue.fetch_states()
                journal.add(round_, [answers[index][0] for index in sorted(answers)])

            loop, method = self._loop(journal), self._method()[1]
            if site.is_a_job and loop is coordinate:  # a search may well try what cannot be run
                method = raising_when_stuck(method)
            outcome = loop(
                decomposition,
                method,
                executor,
                settings,
                observe=observe,
                verify=venue.verify,
                restart=restart,
            )
            return outcome, journal.run

        systems = [block.systems for block in self._assembled().layout.blocks]
        job = Job(subproblems, systems, self._subproblems.built(), whole.complaint)
        outcome, journal.run = site.coordinate(job, lead)
        journal.charge(outcome.costs)
        return outcome
