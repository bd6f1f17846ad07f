"""Pickling a model for other processes, so that it behaves there as it does here."""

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
from otuq.models.identity import NUMPY_GENERATOR, PYTHON_GENERATOR, Binding, identity_of, is_private_generator
from otuq.models.parallel.job import Job, PackedJob, jobs, this_process
from otuq.models.source_code import is_user_module, wrapped_function


@contextmanager
def packed_job(model: Any, job: Job, for_threads: bool) -> Iterator[PackedJob]:
    """The `job` of this model, for an executor. Threads share it with this process, and need no pickle."""
    packed = PackedJob(
        token=uuid.uuid4().hex,
        sender=this_process(),
        content=b"" if for_threads else _pickled(model, job.call),
        seeds=job.seeds,
        records_files=job.records_files,
        folder=str(Path.cwd()),
        search_path=tuple(str(Path(entry).absolute()) for entry in sys.path),
    )
    jobs[packed.sender, packed.token] = job
    try:
        yield packed
    finally:
        del jobs[packed.sender, packed.token]


def _pickled(model: Any, call: Any) -> bytes:
    """Pickle `call` with the code and values of the user's modules, since a worker may import another version."""
    identity = identity_of(model)
    modules = {binding.module for binding in identity.bindings} & set(sys.modules)
    by_value = {name for name in modules if not _can_be_imported(name)}
    with ExitStack() as stack:
        for name in by_value - {"__main__"} - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        pickler = _ModelPickler.of(call, [])
        # A lambda is pickled by value. Sending its bindings would only make each worker import its module.
        if identity.has_imports or any(map(is_user_module, (pickler.modules - by_value) & set(sys.modules))):
            imported = (binding for binding in identity.bindings if binding.module in modules - by_value)
            pickler = _ModelPickler.of(call, list(filter(_can_be_sent, imported)))
    return pickler.stream.getvalue()


class _ModelPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Lists the `generators` that it copies, and the `modules` that a worker may have to import to load its pickle."""

    def __init__(self) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream)
        self.generators: list[Any] = []
        self.modules: set[str] = set()

    @classmethod
    def of(cls, call: Any, bindings: list[Binding]) -> _ModelPickler:
        pickler = cls()
        try:
            # The list of generators fills up while what stands before it is pickled.
            pickler.dump((call, [(each.holder, each.name, each.value) for each in bindings], pickler.generators))
        except Exception as error:
            raise InputError(
                f"the model cannot be sent to other processes: {error}. Open files, locks and libraries must be made "
                "inside the function, or in a module that it imports. Else use executor=ThreadPoolExecutor(...)."
            ) from error
        return pickler

    def reducer_override(self, value: Any) -> Any:
        # A worker uses its own global generators.
        if value is NUMPY_GENERATOR:
            return operator.attrgetter("normal.__self__"), (np.random,)
        if value is PYTHON_GENERATOR:
            return operator.attrgetter("gauss.__self__"), (random,)
        if isinstance(value, CodeType) and value.co_filename:  # cloudpickle drops the name, which errors show
            return operator.methodcaller("replace", co_filename=value.co_filename), (value.replace(co_filename=""),)
        if is_private_generator(value):
            self.generators.append(value)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented:
            self.modules.add(_module_of(value))
        return reduced


def _module_of(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    return str(getattr(value if callable(value) else type(value), "__module__", ""))


def _can_be_sent(binding: Binding) -> bool:
    """Whether it can be pickled. If not, as for a lock or a loaded library, the worker's own import supplies it."""
    inner = wrapped_function(binding.value)
    if inner and (inner.__module__, inner.__name__) == (binding.module, binding.name):
        return False  # a copy of a compiled function would be compiled again
    try:
        _ModelPickler().dump(binding)
    except Exception:
        return False
    return True


def _can_be_imported(name: str) -> bool:
    """Whether a new process would find this module by its name, as it would not a script or a study's file."""
    top = name.partition(".")[0]
    if top == "__main__" or top not in sys.modules:
        return False
    for finder in sys.meta_path:
        spec = finder.find_spec(top, None)
        if spec is not None:
            return bool(spec.origin == getattr(sys.modules[top], "__file__", None))
    return False
