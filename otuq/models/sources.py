"""Putting together the source of a call's runs from the options of its model."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING

from otuq.inputs.inputs import Inputs
from otuq.models.adapters import Code, Surrogate
from otuq.models.direct import Direct, Setting, Source
from otuq.models.dispatch import Dispatcher
from otuq.models.file_access import Audited
from otuq.models.parallel.backends import Backend
from otuq.models.parallel.choice import backend_for, is_parallel
from otuq.models.store.cache import DesignRecorder, Ledger
from otuq.models.store.manual import Manual
from otuq.models.store.nearby_files import Surroundings
from otuq.models.store.verification import Owner, Verifier, own_changes_allowed

if TYPE_CHECKING:
    from otuq.models.model import Model


@contextmanager
def source_of(model: Model, setting: Setting, inputs: Inputs) -> Iterator[Source]:
    """On leaving, no worker, program or lock of the call is left."""
    with ExitStack() as stack, ExitStack() as workers:
        if isinstance(model.f, Code):
            stack.callback(model.f.tidy)
        if not (model.store or model.retries or is_parallel(setting.adapter, model.workers, model.executor)):
            yield Direct(setting)
            return

        def open_backend() -> Backend:
            adapter = setting.adapter
            if model.store and model.version is None:
                adapter = dataclasses.replace(adapter, call=Audited(adapter.call))
            return workers.enter_context(backend_for(model.f, adapter, setting.noise, model.workers, model.executor))

        ledger = stack.enter_context(_ledger(model, setting, inputs)) if model.store else None
        with closing(Dispatcher(setting, open_backend, ledger, model.retries)) as dispatcher:
            if ledger is not None:
                ledger.open(dispatcher.rerun)
            yield dispatcher


@contextmanager
def _ledger(model: Model, setting: Setting, inputs: Inputs) -> Iterator[Ledger]:
    assert model.store is not None
    owner, manual = Owner.of(model.f, inputs.names, model.version), model.f if isinstance(model.f, Manual) else None
    labels = setting.reader.labels | {"units": {**setting.adapter.units, **inputs.units, **model.units}}
    labels["surrogate"] = isinstance(model.f, Surrogate)
    uses_files = not manual and setting.adapter.cost != "instant"
    surroundings = Surroundings.of(model.f, owner.survey) if owner.survey and uses_files else None
    with model.store.opened(may_create=True) as database, own_changes_allowed(model.f, owner):
        ledger = Ledger(
            database,
            Verifier(database, owner, surroundings),
            DesignRecorder(database, setting.design, setting.seed, inputs),
            setting.reader,
            labels,
            retry_failed=model.retry_failed,
            deterministic=model.deterministic,
            request=manual.request if manual else None,
        )
        with closing(ledger):
            yield ledger
        if manual:
            manual.withdraw(database)
