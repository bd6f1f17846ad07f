"""The [inputs], [dependence] and [model] tables of a study file."""

from __future__ import annotations

import importlib.util
import inspect
import json
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import openturns as ot

from otuq import laws
from otuq._base.errors import InputError, concerning
from otuq._base.files import as_path, check_targets, check_writable, read_bytes
from otuq._base.limits import STUDY_BYTES
from otuq._base.openturns_bridge import openturns_refusal
from otuq._base.validation import (
    finite,
    listed,
    missing_keywords,
    name_list,
    nearest,
    one_of,
    positive,
    shown,
    unit_table,
)
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import parse_formulas
from otuq.models.external.code import ExternalCode
from otuq.models.model import Model
from otuq.models.returns import runs_with_formulas
from otuq.models.store.manual import Manual
from otuq.runs.matching import under_laws
from otuq.runs.reading import read_runs
from otuq.runs.runs import Runs

_KINDS = ("formula", "python", "command", "manual")
_MODEL_OPTIONS = ("vectorized", "on_failure", "times", "workers", "retries", "retry_failed", "version", "deterministic")
_PLACES = ("store", "executor")
_CODE_OPTIONS = ("templates", "timeout", "files", "shell", "env", "statuses", "markers", "folder", "keep")
_TABLE_OPTIONS = ("inputs", "names", "failed_value", "design", "decimal", "header_row", "sheet", "encoding")
_MODEL_KEYS = (*_KINDS, "runs", "outputs", "units", *_MODEL_OPTIONS, *_PLACES, *_CODE_OPTIONS, *_TABLE_OPTIONS)
# The parameters of each family of copulas, and how to build one.
_COPULAS: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "clayton": (("theta",), ot.ClaytonCopula),
    "gumbel": (("theta",), ot.GumbelCopula),
    "frank": (("theta",), ot.FrankCopula),
    "normal": (("rho",), lambda rho: ot.NormalCopula(_shape(rho))),
    "student": (("dof", "rho"), lambda dof, rho: ot.StudentCopula(positive("dof", dof), _shape(rho))),
}


def table(what: str, value: object, keys: Collection[str] | None = None) -> dict[str, Any]:
    """`value` as a TOML table, all of whose keys are among `keys`."""
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a table of keys and values, got {shown(value)}.")
    if keys is not None:
        for key in value:
            one_of(f"key of {what}", key, keys)
    return dict(value)


def text(name: str, value: object) -> str:
    """`value` as a text."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be a text in quotes, got {shown(value)}.")
    return value


def read_inputs(section: object, dependence: object) -> tuple[Inputs, dict[str, str]]:
    """The inputs, and the description of those that have one."""
    found, units, notes = {}, {}, {}
    for name, entry in table("[inputs]", section).items():
        with concerning(f"input {shown(name)}"):
            keywords = dict(entry) if isinstance(entry, dict) else {"value": entry}
            units[name] = text("unit", keywords.pop("unit", ""))
            notes[name] = text("description", keywords.pop("description", ""))
            found[name] = _law(keywords)
    return Inputs(found, units=units, **_read_dependence(dependence)), notes


def _law(keywords: dict[str, Any]) -> Any:
    family = keywords.pop("law", "constant" if "value" in keywords else None)
    if family is None:
        hints = [
            f" It has {shown(key)}: did you mean {meant!r}?"
            for key in keywords
            for meant in ("law", "value")
            if nearest(key, [meant])
        ]
        raise InputError(f'give a law, as in {{ law = "normal", mean = 0, sd = 1 }}, or a number.{"".join(hints[:1])}')
    if one_of("law", family, [*laws.__all__, "constant"]) == "constant":
        return finite("a constant", table("a constant", keywords, ("value", "unit", "description")).get("value"))
    build = getattr(laws, family)
    parameters = inspect.signature(build).parameters
    table(family, keywords, [*parameters, "unit", "description"])
    if missing := missing_keywords(parameters, keywords):
        raise InputError(f"{family} needs {listed(missing)}.")
    return build(**keywords)


def _read_dependence(section: object) -> dict[str, Any]:
    stated = table("[dependence]", section, ("rank_correlation", "correlation", "copula"))
    for kind, entries in stated.items():
        with concerning(kind):
            pairs = [
                (_copula if kind == "copula" else _correlation)(entry)
                for entry in (entries if isinstance(entries, list) else [entries])
            ]
            stated[kind] = dict(pairs)
            if len(stated[kind]) < len(pairs):
                raise InputError("the same inputs are listed twice.")
    return stated


def _correlation(entry: object) -> tuple[tuple[str, ...], Any]:
    if not isinstance(entry, list) or len(entry) != 3:
        raise InputError(f'expected a list of entries such as [["A", "B", 0.5]], got the entry {shown(entry)}.')
    return tuple(name_list("a pair", entry[:2])), entry[2]


def _copula(entry: object) -> tuple[tuple[str, ...], Any]:
    keywords = table("a copula", entry, ("family", "inputs", "theta", "rho", "dof"))
    family = one_of("family", keywords.get("family"), _COPULAS)
    parameters, build = _COPULAS[family]
    table(f"a {family} copula", keywords, ("family", "inputs", *parameters))
    names = name_list("inputs", keywords.get("inputs"))
    if len(names) != 2:
        raise InputError(f"a copula of a study file ties two inputs, got {len(names)}.")
    with openturns_refusal(f"{family} copula"):
        return tuple(names), build(*(finite(name, keywords.get(name)) for name in parameters))


def _shape(rho: float) -> Any:
    if not -1 < rho < 1:
        raise InputError(f"rho must lie strictly between -1 and 1, got {rho:g}.")
    return ot.CorrelationMatrix(2, [1, rho, rho, 1])


class ModelSection:
    """A model to run, a file of finished runs, or both. `sources` lists the files that no result may overwrite."""

    def __init__(self, section: object, study: Path) -> None:
        self._keys = table("[model]", section, _MODEL_KEYS)
        self._study = study
        self._folder = study.parent
        self._modules: dict[Path, ModuleType] = {}
        self.sources: list[Path] = []
        kinds = [key for key in _KINDS if key in self._keys]
        # Beside another kind of model, or a table of runs, `formula` defines further outputs from theirs.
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
        formula = self._keys["formula"]
        outputs = self._keys.get("outputs")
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
                options = source.options() | options
                source = source.f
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
        """The store: that of the study file, else the model's `own`. By default, a code has one beside the study."""
        stated = self._keys.get("store", own or isinstance(source, ExternalCode | Manual))
        if stated is False and isinstance(source, Manual):
            raise InputError("runs made by hand are kept in the store, so store cannot be false.")
        if isinstance(stated, bool):
            return self._study.with_name(f"{self._study.stem}.db") if stated else None
        return own if stated is own else self._folder / as_path(text("store", stated))

    def _reserve(self, model: Model) -> None:
        """Add the model's own files to `sources`, and check that those which it writes can be written."""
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
        # With a model, the units may also name outputs that the file lacks.
        names = None if self._has_model else [*runs.input_names, *runs.outputs.members, "time"]
        units = unit_table(self._keys.get("units"), names)
        return runs.with_units((inputs.units if inputs else {}) | units)

    def _source(self, name: str) -> Path:
        self.sources.append(self._folder / as_path(name))
        return self.sources[-1]

    def _imported(self, key: str, reference: object, kind: str) -> Any:
        file, _, name = text(key, reference).rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            raise InputError(f'{key} must read "file.py:{kind}", got {shown(reference)}.')
        path = self._source(file)
        if path not in self._modules:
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
        # Not through the loader, whose bytecode cache can miss an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{name} cannot be imported: {type(error).__name__}: {error}") from error
    return module
