"""Pickling a model that is set up, exactly, for processes that cannot be forked.

Plain pickle loses weak references, the sharing of memory between NumPy views, and the options
that are not recordable. A lock, an open file or a handle of compiled code still cannot be pickled.
"""

from __future__ import annotations

import io
import sys
import weakref
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import openmdao.api as om
from openmdao.recorders.case_recorder import CaseRecorder
from openmdao.utils.jax_utils import _jax_register_pytree_class
from openmdao.utils.mpi import FakeComm
from openmdao.utils.options_dictionary import OptionsDictionary
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

_RECURSION_LIMIT = 10_000


def dumps(thing: object) -> bytes:
    """Return a pickle of `thing`, without its recorders and on one process."""
    buffer, limit = io.BytesIO(), sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
    try:
        pickler = _ExactPickler(buffer)
        pickler.dump(_Arrival(thing, pickler.jax_classes))
    finally:
        sys.setrecursionlimit(limit)
    return buffer.getvalue()


class _Arrival:
    """Unpickles as `thing`, once JAX has been told of the classes that were met in pickling it."""

    def __init__(self, thing: object, jax_classes: list[type]) -> None:
        self._contents = thing, jax_classes

    def __reduce__(self) -> tuple[Any, ...]:
        return _register, self._contents


def _register(thing: object, jax_classes: list[type]) -> object:
    for kind in jax_classes:  # OpenMDAO does this in final_setup, which a clone does not repeat
        _jax_register_pytree_class(kind)
    return thing


class _ExactPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.jax_classes: list[type] = []

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if isinstance(thing, om.JaxExplicitComponent | om.JaxImplicitComponent):
            self.jax_classes.append(kind)
        if kind is weakref.ref:
            return _reference, (thing(),)
        if kind is np.ndarray:
            return _reduce_view(thing)
        if isinstance(thing, CaseRecorder):
            return CaseRecorder, ()
        if kind.__module__ == "mpi4py.MPI" and hasattr(thing, "Get_rank"):
            return FakeComm, ()
        if isinstance(thing, OptionsDictionary):
            return object.__new__, (kind,), vars(thing), None, None, _fill
        if kind.__name__ == "NodeAttrs":  # it answers None for any attribute, even pickle's hooks
            return object.__new__, (kind,), _slots(thing), None, None, _fill
        if kind is SuperLU:
            return _factorize, (thing.L, thing.U, thing.perm_r.copy(), thing.perm_c.copy())
        return super().reducer_override(thing)


def _reduce_view(array: np.ndarray) -> Any:
    base = array.base
    if type(base) is not np.ndarray or not base.flags.forc or not array.size:
        return NotImplemented
    if array.dtype.hasobject:
        return NotImplemented
    offset = array.ctypes.data - base.ctypes.data
    return _view, (base, array.dtype, array.shape, offset, array.strides, array.flags.writeable)


def _view(base: Any, dtype: Any, shape: Any, offset: int, strides: Any, writeable: bool) -> Any:
    view = np.ndarray(shape, dtype, base.ravel("K"), offset, strides)
    view.flags.writeable = writeable
    return view


class _Gone:
    """What a dead weak reference once pointed at."""


def _reference(target: Any) -> weakref.ref:
    return weakref.ref(_Gone() if target is None else target)


def _slots(thing: Any) -> dict[str, Any]:
    found = {}
    for name in thing.__slots__:
        with suppress(AttributeError):
            found[name] = object.__getattribute__(thing, name)
    return found


def _fill(thing: object, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        object.__setattr__(thing, name, value)


def _factorize(lower: Any, upper: Any, rows: Any, columns: Any) -> SuperLU:
    return splu(sparse.csc_array(sparse.csr_array(lower @ upper)[rows][:, columns]))
