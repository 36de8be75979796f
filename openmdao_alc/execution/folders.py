"""A working directory for each process, so that subsystems' files do not collide.

A private folder looks like the user's. Files that may be written are copies, and the rest are
symbolic links. The folders above it are mirrored too, so that a path may start with ``..``.
"""

from __future__ import annotations

import os
import shutil
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_PREFIX = "openmdao_alc_folder_"
_LEVELS_UP = 3
_MOST_VISITED = 20_000
_SMALL_FILE = 1 << 20
_ALL_SMALL_FILES = 64 << 20
_CLOCK_SLACK = 2.0  # some file systems round their times to two seconds


@dataclass(frozen=True)
class Footprint:
    """The files that a model writes by relative paths, as far as one run of it shows."""

    home: Path
    files: frozenset[Path]

    @classmethod
    def find(cls, declared: Iterable[str], since: float) -> Footprint:
        """Return the `declared` files, and those below here that changed `since` that time."""
        home = Path.cwd()
        files = {Path(os.path.normpath(home / name)) for name in declared}
        queue, visited = deque([home]), 0
        while queue and visited < _MOST_VISITED:
            for entry in _entries(queue.popleft()):
                visited += 1
                with suppress(OSError):
                    if not entry.is_dir(follow_symlinks=False):
                        if entry.stat().st_mtime >= since - _CLOCK_SLACK:
                            files.add(Path(entry.path))
                    elif not entry.name.startswith((".", "__pycache__", _PREFIX)):
                        queue.append(Path(entry.path))
                        if entry.stat().st_mtime >= since - _CLOCK_SLACK:
                            files.add(Path(entry.path, "*"))  # a file has come and gone there
        return cls(home, frozenset(files))


class PrivateFolder:
    """A mirror of the working directory, in the system's temporary folder."""

    def __init__(self, footprint: Footprint) -> None:
        home, self._files = footprint.home, footprint.files
        self._top = [home, *home.parents][min(_LEVELS_UP, len(home.parents))]
        self._written = {home, *(path.parent for path in self._files)}
        self._real = self._written.union(*(folder.parents for folder in self._written))
        self._allowance = _ALL_SMALL_FILES
        self._copied: set[Path] = set()
        self.root = Path(tempfile.mkdtemp(prefix=_PREFIX))
        self.path = self.root / home.relative_to(self._top)
        try:
            self._mirror(self._top, self.root)
        except BaseException:
            discard(self.root)
            raise

    def close(self) -> None:
        """Keep the new files whose names are free in the user's folder, and delete the rest."""
        self._bring_back(self.root, self._top)
        discard(self.root)

    def _mirror(self, source: Path, target: Path) -> None:
        target.mkdir(exist_ok=True)
        for entry in _entries(source):
            path, copy = Path(entry.path), target / entry.name
            if path in self._real and entry.is_dir():
                self._mirror(path, copy)
            elif not (source in self._written and self._copy(entry, copy)):
                copy.symlink_to(path, entry.is_dir())

    def _copy(self, entry: os.DirEntry[str], copy: Path) -> bool:
        """Copy a file that was written, or a small one beside it, which may be written later."""
        try:
            if not entry.is_file():
                return False
            if Path(entry.path) not in self._files:
                size = entry.stat().st_size
                if size > min(_SMALL_FILE, self._allowance):
                    return False
                self._allowance -= size
            shutil.copy2(entry.path, copy)
        except (FileNotFoundError, PermissionError):
            return False
        self._copied.add(copy)
        return True

    def _bring_back(self, source: Path, target: Path) -> None:
        for entry in _entries(source):
            path, original = Path(entry.path), target / entry.name
            if entry.is_symlink() or path in self._copied:
                continue
            if not os.path.lexists(original):
                with suppress(OSError):
                    shutil.move(path, original)
            elif entry.is_dir():
                self._bring_back(path, original)


def written_since(path: str, since: float) -> bool:
    """Tell whether a file has changed since that time, or has been deleted."""
    return not os.path.exists(path) or os.path.getmtime(path) >= since - _CLOCK_SLACK


def discard(root: Path) -> None:
    """Delete a private folder. That follows no link."""
    shutil.rmtree(root, ignore_errors=True)


def _entries(folder: Path) -> Iterator[os.DirEntry[str]]:
    try:
        return iter(list(os.scandir(folder)))
    except OSError:
        return iter(())
