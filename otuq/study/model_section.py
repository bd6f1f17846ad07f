"""The [model] table of a study file."""

from __future__ import annotations

import importlib.util
import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from otuq._base.errors import InputError, concerning
from otuq._base.files import as_path, check_targets, check_writable, read_bytes
from otuq._base.limits import STUDY_BYTES
from otuq._base.validation import listed, name_list, one_of, shown, unit_table
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import parse_formulas
from otuq.models.external.code import ExternalCode
from otuq.models.model import Model
from otuq.models.returns import runs_with_formulas
from otuq.models.store.manual import Manual
from otuq.runs.matching import under_laws
from otuq.runs.reading import read_runs
from otuq.runs.runs import Runs
from otuq.study.sections import table, text

_KINDS = ("formula", "python", "command", "manual")
_MODEL_OPTIONS = ("vectorized", "on_failure", "times", "workers", "retries", "retry_failed", "version", "deterministic")
_PLACES = ("store", "executor")
_CODE_OPTIONS = ("templates", "timeout", "files", "shell", "env", "statuses", "markers", "folder", "keep")
_TABLE_OPTIONS = ("inputs", "names", "failed_value", "design", "decimal", "header_row", "sheet", "encoding")
_MODEL_KEYS = (*_KINDS, "runs", "outputs", "units", *_MODEL_OPTIONS, *_PLACES, *_CODE_OPTIONS, *_TABLE_OPTIONS)


class ModelSection:
    """A model to run, a file of finished runs, or both. `sources` lists the files that no result may overwrite."""

    def __init__(self, section: object, study: Path) -> None:
        self._keys, self._study, self._folder = table("[model]", section, _MODEL_KEYS), study, study.parent
        self._modules: dict[Path, ModuleType] = {}
        self.sources: list[Path] = []
        kinds = [key for key in _KINDS if key in self._keys]
        # Beside another kind, the formulas are on its outputs.
        self._has_further_formulas = "formula" in kinds and (len(kinds) > 1 or self._is_formula_on_runs())
        if self._has_further_formulas:
            kinds.remove("formula")
        self._has_model = bool(kinds)
        if len(kinds) > 1:
            raise InputError(f"[model] has both {kinds[0]} and {kinds[1]}; give one.")
        for options, is_there, needed in (
            ((*_MODEL_OPTIONS, *_PLACES), kinds, "formula, python, command or manual"),
            (_CODE_OPTIONS, "command" in self._keys, "command"),
            (_TABLE_OPTIONS, "runs" in self._keys, "runs"),
        ):
            if not is_there and (stray := [key for key in options if key in self._keys]):
                raise InputError(f"[model] has {listed(stray)}, which goes with {needed}.")

    def _is_formula_on_runs(self) -> bool:
        """Whether `outputs` are columns of the table alone, which the formulas do not define."""
        formula, outputs = self._keys["formula"], self._keys.get("outputs")
        if "runs" not in self._keys or outputs is None or not isinstance(formula, dict):
            return False
        return formula.keys().isdisjoint(name_list("outputs", outputs))

    def model(self, overrides: Mapping[str, Any]) -> Model | None:
        """The model to run, if there is one. `overrides` come from the command line."""
        keys = self._keys
        if not self._has_model:
            return None
        with concerning("[model]"):
            source = self._source_of_runs()
            options = {key: keys[key] for key in (*_MODEL_OPTIONS, "units") if key in keys} | dict(overrides)
            if "outputs" in keys and not isinstance(source, ExternalCode | Manual):
                options["output_names"] = name_list("outputs", keys["outputs"])
            if self._has_further_formulas:
                own = source.formulas if isinstance(source, Model) else None
                options["formulas"] = (own or {}) | self._further_formulas()
            if "executor" in keys:
                options["executor"] = self._imported("executor", keys["executor"], "name")
            if isinstance(source, Model):
                options, source = source.options() | options, source.f
            model = Model(source, **options | {"store": self._store(source, options.get("store"))})
            self._reserve(model)
            return model

    def _source_of_runs(self) -> Any:
        keys = self._keys
        if "python" in keys:
            return self._imported("python", keys["python"], "function")
        if "formula" in keys and not self._has_further_formulas:
            return keys["formula"] if isinstance(keys["formula"], dict) else text("formula", keys["formula"])
        if "manual" in keys:
            if "outputs" not in keys:
                raise InputError('manual needs the names of the results, as in outputs = ["y"].')
            return Manual(self._folder / as_path(text("manual", keys["manual"])), keys["outputs"])
        return ExternalCode(
            keys["command"], outputs=self._readers(), **{k: keys[k] for k in _CODE_OPTIONS if k in keys}
        )

    def _further_formulas(self) -> dict[str, Any]:
        formula = self._keys["formula"]
        if not isinstance(formula, dict):
            raise InputError(
                "a formula on the outputs of a model needs a name of its own, as in "
                f"formula = {{ margin = {json.dumps(text('formula', formula), ensure_ascii=False)} }}."
            )
        return formula

    def _readers(self) -> Any:
        outputs = self._keys.get("outputs")
        if isinstance(outputs, str) and ".py:" in outputs:
            return self._imported("outputs", outputs, "function")
        if not isinstance(outputs, dict):
            raise InputError(
                "command needs to know how to read each output, as in outputs = { S = 'stress = (\\S+)' }."
            )
        return {
            name: self._imported("python", table(name, entry, ["python"])["python"], "function")
            if isinstance(entry, dict) and "python" in entry
            else entry
            for name, entry in outputs.items()
        }

    def _store(self, source: Any, own: Any) -> Any:
        """By default, a code has one beside the study."""
        stated = self._keys.get("store", own or isinstance(source, ExternalCode | Manual))
        if stated is False and isinstance(source, Manual):
            raise InputError("runs made by hand are kept in the store, so store cannot be false.")
        if isinstance(stated, bool):
            return self._study.with_name(f"{self._study.stem}.db") if stated else None
        return own if stated is own else self._folder / as_path(text("store", stated))

    def _reserve(self, model: Model) -> None:
        if isinstance(model.f, ExternalCode):
            self.sources += model.f.sources
        written = [model.store.path] if model.store else []
        if written and not written[0].exists():
            check_writable(written[0])
        if isinstance(model.f, Manual):
            table_of_runs = [self._folder / as_path(text("runs", self._keys["runs"]))] if "runs" in self._keys else []
            check_targets([model.f.path], [self._study, *self.sources, *table_of_runs])
            written.append(model.f.path)
        self.sources += written

    def runs(self, inputs: Inputs | None, outputs_of_steps: Sequence[str]) -> Runs | None:
        """The finished runs, if there are some. Their outputs default to those that the steps name, or the file."""
        if "runs" not in self._keys:
            return None
        outputs = self._keys.get("outputs", list(outputs_of_steps))
        if "command" in self._keys:
            outputs = list(outputs if isinstance(outputs, dict) else outputs_of_steps)
        formulas = parse_formulas(self._further_formulas()) if self._has_further_formulas else {}
        outputs = [name for name in name_list("outputs", outputs) if name not in formulas]
        path = self._source(text("runs", self._keys["runs"]))
        options = {key: self._keys[key] for key in _TABLE_OPTIONS if key in self._keys}
        if inputs is not None:
            options.setdefault("inputs", inputs.random_names)
        runs = read_runs(path, outputs or None, **options)
        if inputs is not None and "design" not in self._keys:
            runs = under_laws(runs, inputs)
        if formulas:
            with concerning("[model]"):
                runs = runs_with_formulas(runs, formulas, inputs.constants if inputs else {})
        return runs.with_units(
            (inputs.units if inputs else {})
            | unit_table(
                self._keys.get("units"), None if self._has_model else [*runs.input_names, *runs.outputs.members, "time"]
            )
        )

    def _source(self, name: str) -> Path:
        self.sources.append(self._folder / as_path(name))
        return self.sources[-1]

    def _imported(self, key: str, reference: object, kind: str) -> Any:
        file, _, name = text(key, reference).rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            raise InputError(f'{key} must read "file.py:{kind}", got {shown(reference)}.')
        if (path := self._source(file)) not in self._modules:
            self._modules[path] = _run_file(path, file)
        usable = [
            key
            for key, value in vars(self._modules[path]).items()
            if callable(value) or isinstance(value, Model | Manual) or hasattr(value, "submit")
        ]
        return getattr(self._modules[path], one_of(f"{kind} of {file}", name, usable))


def _run_file(path: Path, name: str) -> ModuleType:
    read_bytes(path, STUDY_BYTES)
    specification: Any = importlib.util.spec_from_file_location(f"_otuq_model_{path.stem.replace('.', '_')}", path)
    module = importlib.util.module_from_spec(specification)
    # As for a script, the file's neighbours can be imported, now or from inside the function.
    sys.path.insert(0, str(path.parent))
    sys.modules[specification.name] = module
    try:
        # Not through the loader, whose cache takes a file for unchanged if it is edited within a second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{name} cannot be imported: {type(error).__name__}: {error}") from error
    return module
