"""Whole scripts, as a user runs them and stops them."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from execution.parts import environment, living, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these fork and send signals")

UNGUARDED = """
import os
import openmdao.api as om
from execution.parts import Part, bits, solve, squares

print("the script begins")
POWER, PARENT = 2, os.getpid()

class Refused(Exception):
    pass

class Own(Part):
    def square(self, value):
        if os.getpid() != PARENT:
            open("in_a_worker", "w").close()
            if os.path.exists("refuse"):
                raise Refused("not today")
        return value**POWER

options = dict(workers=2, start_method={start_method!r})
assert bits(solve(squares(Own), **options)) == bits(solve(squares(Own)))
open("refuse", "w").close()
try:
    solve(squares(Own), **options)
except Refused:
    print("the script ends")
"""


@pytest.mark.parametrize("start_method", [None, "loky"])
def test_a_script_needs_no_guard_and_may_define_its_classes(start_method):
    Path("script.py").write_text(UNGUARDED.format(start_method=start_method))
    command = [sys.executable, "script.py"]
    run = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=200)
    assert run.stdout == "the script begins\nthe script ends\n", run.stderr
    assert Path("in_a_worker").exists()


STUCK = """
import ctypes, os, signal
from execution.parts import ExternalPart, Part, solve, squares

signal.signal(signal.SIGINT, signal.default_int_handler)  # whatever started the tests
PARENT, HERE = os.getpid(), os.getcwd()

def hook(part):
    if os.getpid() != PARENT:
        mark = f"{{HERE}}/{{os.getpid()}}.stuck"
        if isinstance(part, ExternalPart):
            part.options["command"] = ["sh", "-c", f"sleep 600 & touch {{mark}}; wait"]
        else:
            open(mark, "w").close()
            while True:
                ctypes.PyDLL(None).sleep(600)  # and holds the GIL, as compiled solvers do

solve(squares({kind}, hook=hook), workers=2, start_method={start_method!r})
"""


@pytest.mark.parametrize(
    ("ending", "kind", "start_method"),
    [
        ("Ctrl-C", "Part", "fork"),
        ("Ctrl-C", "ExternalPart", "fork"),
        ("SIGTERM", "Part", "fork"),
        ("SIGKILL", "Part", "loky"),
        ("SIGKILL", "ExternalPart", "fork"),
    ],
)
def test_no_process_and_no_folder_outlives_the_script(ending, kind, start_method, tmp_path):
    Path("script.py").write_text(STUCK.format(kind=kind, start_method=start_method))
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with open("errors", "w") as errors:
        script = psutil.Popen(
            [sys.executable, "script.py"],
            env=environment(TMPDIR=str(scratch)),
            stderr=errors,
            start_new_session=True,
        )
    family = []
    try:
        wait_until(lambda: len(list(Path().glob("*.stuck"))) == 2)
        family = script.children(recursive=True)
        assert len(family) >= (6 if kind == "ExternalPart" else 2)
        if ending == "Ctrl-C":
            os.killpg(script.pid, signal.SIGINT)
        else:
            script.send_signal(getattr(signal, ending))
        wait_until(lambda: not living([script, *family]), 30)
    finally:
        for process in living([script, *family]):
            process.kill()
        script.wait()
    assert list(scratch.iterdir()) == []
    assert Path("errors").read_text().count("KeyboardInterrupt") == (ending == "Ctrl-C")
