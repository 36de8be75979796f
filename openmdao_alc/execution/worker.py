"""The life of a worker process, which never outlasts its parent's."""

from __future__ import annotations

import ctypes
import gc
import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from .failure import Failure
from .folders import discard
from .host import Host, Reply, flush

_PR_SET_PDEATHSIG = 1
_WATCH_SECONDS = 0.2


@dataclass(frozen=True)
class Post:
    """What a worker knows of its place."""

    name: str
    parent: int
    blas_threads: int | None
    float_errors: dict[str, str]
    folder: Path | None
    folder_root: Path | None


def work(connection: Connection, post: Post, host: Host | None) -> None:
    """Serve orders until an empty one comes. Without a `host`, the first message is its clone."""
    try:
        _follow_parent(post)
        try:
            host = host or pickle.loads(connection.recv_bytes())
            # A full collection would walk the whole model, and copy every page that a fork shares.
            gc.freeze()
            if post.folder is not None:
                # Modules that are imported later must still be found.
                sys.path[:] = [os.path.abspath(entry) for entry in sys.path]
                os.chdir(post.folder)
            # GNU OpenMP hangs in a forked process that asks for a second thread.
            threadpool_limits({"blas": post.blas_threads, "openmp": 1})
            np.seterr(**post.float_errors)  # type: ignore[arg-type]
        except Exception as error:
            connection.send(Reply(failure=Failure.of(error, post.name)))
            return
        connection.send(Reply())
        while message := connection.recv_bytes():
            connection.send_bytes(packed(host.serve(pickle.loads(message), post.name), post.name))
    except (EOFError, ConnectionError):
        _abandon(post)
    finally:
        flush()
        os._exit(0)  # and not by way of the handlers and threads that belong to the parent


def packed(reply: Reply, place: str) -> bytes:
    """Return a reply as bytes, or else the reason why it cannot be pickled."""
    try:
        return pickle.dumps(reply)
    except Exception as error:
        return pickle.dumps(Reply(failure=Failure.of(error, place)))


def descendants(pid: int) -> list[psutil.Process]:
    """Return the processes below `pid`. An external code is not in its process group."""
    try:
        return list(psutil.Process(pid).children(recursive=True))
    except psutil.Error:
        return []


def kill(processes: list[psutil.Process]) -> None:
    """Kill those of `processes` that still live."""
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _follow_parent(post: Post) -> None:
    # Ctrl-C is the parent's to act on. Unlike SIG_IGN, a handler is not passed to external codes.
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if post.folder is not None:
        for name in ("SIGTERM", "SIGHUP"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), lambda *_: _abandon(post))
    elif sys.platform == "linux":
        # With nothing to clear up, the kernel can do it, even in a call that holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    threading.Thread(target=_watch_parent, args=(post,), daemon=True).start()


def _watch_parent(post: Post) -> None:
    with suppress(psutil.Error):
        parent = psutil.Process(post.parent)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    _abandon(post)


def _abandon(post: Post) -> None:
    kill(descendants(os.getpid()))
    if post.folder_root is not None:
        discard(post.folder_root)
        kill(descendants(os.getpid()))  # the main thread may have started the next one
    os._exit(1)
