"""Packing a model for other processes, so that it behaves there as it does here."""

from __future__ import annotations

import io
import operator
import random
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from otuq._base.errors import InputError
from otuq.models.identity import Place, Survey, is_own_generator
from otuq.models.parallel.job import Job, Noise, Parcel, jobs, this_process
from otuq.models.source_code import is_own_module, wrapped


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the generators that it copies, and the `modules` that a worker may have to import to load what it packs.

    The global generators are not copied: a worker has its own.
    """

    def __init__(self) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream)
        self.copies: list[Any] = []
        self.modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        for module, name in ((np.random, "normal"), (random, "gauss")):
            if value is getattr(module, name).__self__:
                return operator.attrgetter(f"{name}.__self__"), (module,)
        if isinstance(value, CodeType) and value.co_filename:  # cloudpickle drops the name, which errors show
            return operator.methodcaller("replace", co_filename=value.co_filename), (value.replace(co_filename=""),)
        if is_own_generator(value):
            self.copies.append(value)
        if (reduced := super().reducer_override(value)) is NotImplemented:
            self.modules.add(_home(value))
        return reduced


def _home(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    return str(getattr(value if callable(value) else type(value), "__module__", ""))


@contextmanager
def parcel_of(model: Any, call: Any, noise: Noise | None, stays_here: bool) -> Iterator[tuple[Parcel, Job]]:
    """The parcel for an executor, and the job that it stands for in this process."""
    here, job = this_process(), Job(call, noise)
    search_path = tuple(str(Path(entry).absolute()) for entry in sys.path)
    content = b"" if stays_here else _packed(model, call)
    parcel = Parcel(uuid.uuid4().hex, here, content, noise, str(Path.cwd()), search_path)
    jobs[here, parcel.token] = job
    try:
        yield parcel, job
    finally:
        job.cancelled.set()
        del jobs[here, parcel.token]


def _packed(model: Any, call: Any) -> bytes:
    """A worker has its own import of the user's modules, older or newer. So their code and their values go along."""
    survey = Survey(model)
    modules = {place.module for place in survey.places} & set(sys.modules)
    copied = {name for name in modules if not _can_be_imported(name)}
    with ExitStack() as stack:
        for name in copied - {"__main__"} - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        packer = _packer_of(call, [])
        # A lambda goes whole, and its settings would only make each worker import the module that it was written in.
        if survey.imports or any(map(is_own_module, (packer.modules - copied) & set(sys.modules))):
            places = (place for place in survey.places if place.module in modules - copied)
            packer = _packer_of(call, [place[1:] for place in places if _can_be_sent(place)])
    return packer.stream.getvalue()


def _packer_of(call: Any, settings: list[tuple[Any, str, Any]]) -> _Packer:
    packer = _Packer()
    try:
        # The list fills up while what stands before it is packed.
        packer.dump(((call, settings), packer.copies))
    except Exception as error:
        raise InputError(
            f"the model cannot be sent to other processes: {error}. Open files, locks and libraries must be made "
            "inside the function, or in a module that it imports. Else use executor=ThreadPoolExecutor(...)."
        ) from error
    return packer


def _can_be_sent(place: Place) -> bool:
    """What cannot, such as a lock or a loaded library, is left as the worker's import makes it."""
    if (inner := wrapped(place.value)) and (inner.__module__, inner.__name__) == (place.module, place.name):
        return False  # a copy of a compiled function would be compiled again
    try:
        _Packer().dump(place)
    except Exception:
        return False
    return True


def _can_be_imported(name: str) -> bool:
    """Whether a new process would find this module by its name, as it would not a script or a study's file."""
    top = name.partition(".")[0]
    if top == "__main__" or top not in sys.modules:
        return False
    for finder in sys.meta_path:
        if (found := finder.find_spec(top, None)) is not None:
            return bool(found.origin == getattr(sys.modules[top], "__file__", None))
    return False
