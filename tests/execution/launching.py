"""Start a script of scenes under mpiexec, on loopback, and collect what each rank saw."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from execution.parts import environment, living

MPIEXEC = shutil.which("mpiexec", path=os.path.dirname(sys.executable))
LOOPBACK = ["-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo"]
SHARED_MEMORY = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}
"""Or else a waiting rank keeps its core from the rank that it waits for."""


def launch(folder, ranks, script, scenes=(), **variables):
    if MPIEXEC is None:
        if os.environ.get("ALC_REQUIRE_MPI"):
            pytest.fail("there is no mpiexec beside this Python")
        pytest.skip("needs `pip install mpi4py mpich`")
    script = Path(__file__).parent / script
    job = psutil.Popen(
        [MPIEXEC, *LOOPBACK, "-n", str(ranks), sys.executable, script, *scenes],
        cwd=folder,
        env=environment(**SHARED_MEMORY, **YIELDING, **variables),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        job.printed, job.errors = job.communicate(timeout=300)
    except subprocess.TimeoutExpired:
        for process in living([*job.children(recursive=True), job]):
            process.kill()
        raise
    job.folder = folder
    job.seen = [json.loads(path.read_text()) for path in sorted(folder.glob("rank*.json"))]
    return job
