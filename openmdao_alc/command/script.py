"""Take the Problem out of a user's script, at the moment when the script would optimize it."""

from __future__ import annotations

import os
import runpy
import shutil
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from itertools import count
from pathlib import Path
from typing import Any
from unittest.mock import patch

import openmdao.api as om
from openmdao.core.system import System


class ScriptError(Exception):
    """The script has no Problem to offer."""


class _Reached(BaseException):
    """Ends the script. Its own ``except Exception`` must not catch this."""


@contextmanager
def problems_from(
    script: Path, arguments: Sequence[str], name: str | None = None
) -> Iterator[Callable[[], om.Problem]]:
    """Give a function that runs `script` up to its ``run_driver()``, and returns the Problem.

    Within the context, what OpenMDAO writes goes to a temporary folder, so that the files of the
    script's real runs are safe: setting a Problem up deletes its reports and its recorded cases.
    """
    if not script.is_file():
        raise ScriptError(f"there is no file '{script}'.")
    path, home, loaded = script.resolve(), Path.cwd(), set(sys.modules)

    def make_problem() -> om.Problem:
        os.chdir(home)
        _forget_models(sys.modules.keys() - loaded)
        with patch.object(sys, "argv", [str(path), *arguments]), redirect_stdout(sys.stderr):
            return _run_to_driver(path, name)

    with (
        _scratch_outputs(path),
        patch.object(sys, "path", [str(path.parent), *sys.path]),
        chdir(home),
    ):
        yield make_problem


def _forget_models(names: Iterable[str]) -> None:
    """Have the modules that build a model on import do so again, so that no run shares one."""
    for name in names:
        contents = getattr(sys.modules[name], "__dict__", {}).values()
        if any(issubclass(type(thing), om.Problem | System) for thing in contents):
            del sys.modules[name]


@contextmanager
def _scratch_outputs(script: Path) -> Iterator[None]:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        colorings = Path(os.environ.get("OPENMDAO_WORKDIR", "")) / "coloring_files"
        if colorings.is_dir():
            shutil.copytree(colorings, scratch / colorings.name)
        settings = {"WORKDIR": str(scratch), "REPORTS": "0", "SCRIPT_NAME": str(script)}
        stack.enter_context(
            patch.dict(os.environ, {f"OPENMDAO_{k}": v for k, v in settings.items()})
        )

        numbers, original = count(), om.SqliteRecorder.__init__

        def elsewhere(recorder: om.SqliteRecorder, filepath: Any, *args: Any, **kw: Any) -> None:
            if os.path.dirname(filepath):  # a bare name is in the Problem's folder already
                filepath = scratch / f"{next(numbers)}.sql"
            original(recorder, filepath, *args, **kw)

        stack.enter_context(patch.object(om.SqliteRecorder, "__init__", elsewhere))
        yield


def _run_to_driver(script: Path, name: str | None) -> om.Problem:
    create, setup, run_driver = om.Problem.__init__, om.Problem.setup, om.Problem.run_driver
    scratch = os.environ["OPENMDAO_WORKDIR"]
    set_up: list[om.Problem] = []
    reached: list[om.Problem] = []
    running = True  # a Problem with hooks keeps the patched methods for good
    wanted: list[om.Problem] = []

    def create_in_scratch(problem: om.Problem, *args: Any, **kwargs: Any) -> None:
        if "work_dir" in kwargs:
            kwargs["work_dir"] = scratch
        create(problem, *args, **kwargs)
        given = kwargs.get("name", args[3] if len(args) > 3 else None)
        if name in (None, given) and not _within_a_model():
            wanted.append(problem)

    def note_setup(problem: om.Problem, *args: Any, **kwargs: Any) -> Any:
        if running and problem in wanted:
            set_up.append(problem)
        return setup(problem, *args, **kwargs)

    def stop(problem: om.Problem, *args: Any, **kwargs: Any) -> Any:
        if running and problem in set_up and not _within_a_model():
            reached.append(problem)
            raise _Reached
        return run_driver(problem, *args, **kwargs)

    try:
        with patch.multiple(
            om.Problem, __init__=create_in_scratch, setup=note_setup, run_driver=stop
        ):
            runpy.run_path(str(script), run_name="__main__")
    except _Reached:
        pass
    except SystemExit as ending:
        if ending.code and not reached:
            raise
    except Exception as error:
        if not reached:
            traceback.print_exc()
            raise ScriptError(f"'{script}' failed before it came to run_driver().") from error
    finally:
        running = False
    if not set_up:
        which = f"no Problem named '{name}'" if name else "no Problem"
        raise ScriptError(f"'{script}' sets up {which}. It must call prob.setup().")
    return reached[0] if reached else set_up[-1]


def _within_a_model() -> bool:
    """Return whether the caller is a component's own Problem, which is not the script's."""
    frames = traceback.walk_stack(None)
    return any(isinstance(frame.f_locals.get("self"), System) for frame, _ in frames)
