"""An exception on its way to another process."""

from __future__ import annotations

import pickle
import traceback
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass


class RemoteTraceback(Exception):
    """The cause of an exception from another process: its traceback there."""


@dataclass(frozen=True)
class Failure:
    """What is needed to raise an exception again, even if it cannot be pickled."""

    pickled: bytes | None
    lineage: list[tuple[str, str]]
    """The module and the name of its class, and of that class's ancestors."""
    message: str
    notes: list[str]
    trace: str

    @classmethod
    def of(cls, error: BaseException, place: str) -> Failure:
        """Describe `error`, which was raised in `place`."""
        pickled = None
        with suppress(Exception):
            candidate = pickle.dumps(error)
            if str(pickle.loads(candidate)) == str(error):
                pickled = candidate
        return cls(
            pickled,
            [(kind.__module__, kind.__qualname__) for kind in type(error).__mro__],
            str(error),
            list(getattr(error, "__notes__", [])),
            f"in {place}\n{''.join(traceback.format_exception(error)).rstrip()}",
        )

    def exception(self) -> BaseException:
        """Return the exception, of its own class if this process has that."""
        try:
            error = pickle.loads(self.pickled or b"")
        except Exception:
            error = self._imitation()
        error.__notes__ = list(self.notes)
        error.__cause__ = RemoteTraceback(self.trace)
        return error

    def _imitation(self) -> BaseException:
        known = {(kind.__module__, kind.__qualname__): kind for kind in _family(BaseException)}
        for kind in (known[name] for name in self.lineage if name in known):
            with suppress(Exception):  # its text may be made from attributes that it now lacks
                error = kind.__new__(kind)
                error.args = (self.message,)
                if self.message in str(error):
                    return error
        return RuntimeError(self.message)


def _family(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    yield kind
    for child in kind.__subclasses__():
        yield from _family(child)
