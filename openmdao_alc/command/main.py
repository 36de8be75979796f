"""``openmdao alc partition``, ``openmdao alc report`` and ``openmdao alc compare``."""

from __future__ import annotations

import os
import sys
import traceback
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from ..comparison.architectures import DEFAULT, NAMES, OWN, partition_options, resolve
from ..comparison.compare import check_settings, compare
from ..drivers.alc import ALCDriver
from ..drivers.base import DecompositionDriver
from ..reporting.canvas import new_figure
from ..reporting.history import read_history
from ..reporting.page import write_report
from .payoff import payoff
from .script import ScriptError, problems_from


def register() -> tuple[Callable[..., None], Callable[..., None], str]:
    """Describe the command to OpenMDAO. This is the ``openmdao_command`` entry point."""
    return _declare, _execute, "Partition a model, compare architectures, or report on a run."


def _declare(parser: ArgumentParser) -> None:
    commands = parser.add_subparsers(required=True, metavar="{partition,report,compare}")

    def add(name: str, function: Callable[..., None], text: str) -> Callable[..., object]:
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(alc_function=function, alc_name=command.prog)
        if function is not _report:
            command.add_argument(
                "script", type=Path, help="It is run up to run_driver(). Its arguments follow --."
            )
            command.add_argument(
                "-p", "--problem", help="The Problem's name. Default: the first to be optimized."
            )
        return command.add_argument

    option = add("partition", _partition, "Show how a script's model splits, and whether it pays.")
    option("--full", action="store_true", help="Do not shorten long lists.")

    option = add("report", _report, "Write the HTML report of a recorded run.")
    option("cases", type=Path, help="The file of the driver's SqliteRecorder.")
    option("-o", "--outfile", type=Path, help="Default: beside the cases, ending in .html.")
    option("--run", type=int, default=-1, help="Which of the file's runs. Default: the last.")

    option = add("compare", _compare, "Optimize a script's model under several architectures.")
    option(
        "-a",
        "--architectures",
        type=lambda text: [name.strip() for name in text.split(",")],
        help=f"With commas, from: {', '.join(NAMES)}. '{OWN}' is the script's driver.",
    )
    option("--starts", type=int, default=1, help="The script's start, and so many less one drawn.")
    option("--seed", type=int, default=0, help="For the drawn starts.")
    option("--time-limit", type=float, metavar="SECONDS", help="For each run.")
    option("--optimum", type=float, help="The known objective. Default: the best one found.")
    option("--csv", type=Path, metavar="FILE", help="Save a row a run.")
    option("--plot", type=Path, metavar="FILE", help="Save error against evaluations.")


def _execute(options: Namespace, arguments: Sequence[str]) -> None:
    try:
        options.alc_function(options, arguments)
    except (ScriptError, ValueError, IndexError, OSError, ImportError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        is_ours = frame.f_globals.get("__name__", "").startswith(f"{__name__.split('.')[0]}.")
        if not (is_ours or isinstance(error, OSError)):
            raise  # it comes out of the user's model, and needs its traceback
        sys.exit(f"{options.alc_name}: {error}")


def _partition(options: Namespace, arguments: Sequence[str]) -> None:
    with problems_from(options.script, arguments, options.problem) as make_problem:
        problem = make_problem()
        problem.driver = ALCDriver(**partition_options(problem.driver))
        partition = problem.driver.partition
        print(f"{partition.table(fold=not options.full)}\n\n{payoff(partition)}")


def _report(options: Namespace, arguments: Sequence[str]) -> None:
    history = read_history(options.cases, options.run)
    path = options.outfile or options.cases.with_suffix(".html")
    if path.exists() and path.samefile(options.cases):
        raise ValueError(f"the report would replace '{options.cases}'. Name another file with -o.")
    print(write_report(history, path))


def _compare(options: Namespace, arguments: Sequence[str]) -> None:
    # The comparison may take hours, so whatever would stop it from being saved is found first.
    names = options.architectures
    resolve(names)
    check_settings(options.starts, options.time_limit, options.optimum)
    csv, plot = (_writable(path, options.script) for path in (options.csv, options.plot))
    if plot:
        formats = new_figure(1, 1).canvas.get_supported_filetypes()
        if plot.suffix[1:].lower() not in formats:
            raise ValueError(f"--plot needs a name that ends in one of: {', '.join(formats)}.")

    with problems_from(options.script, arguments, options.problem) as make_problem:
        if names is None:
            own = make_problem().driver
            is_other = own.supports["optimization"] and not isinstance(own, DecompositionDriver)
            names = [OWN] * is_other + list(DEFAULT)
        comparison = compare(
            make_problem,
            names,
            starts=options.starts,
            seed=options.seed,
            time_limit=options.time_limit,
            optimum=options.optimum,
            disp=True,
        )
        print(f"\n{comparison}")
        if csv:
            comparison.to_csv(csv)
        if plot:
            comparison.plot().savefig(plot)


def _writable(path: Path | None, script: Path) -> Path | None:
    if path is None:
        return None
    path = path.resolve()
    if path == script.resolve():
        raise ValueError(f"'{script}' would be overwritten. Name another file.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"'{path}' cannot be written. Name a file in a folder that exists.")
    return path
