"""The [inputs] and [dependence] tables of a study file."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from typing import Any

import openturns as ot

from otuq import laws
from otuq._base.errors import InputError, concerning
from otuq._base.openturns_bridge import openturns_refusal
from otuq._base.validation import finite, listed, missing_keywords, name_list, nearest, one_of, positive, shown
from otuq.inputs.inputs import Inputs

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
    for key in value if keys is not None else ():
        one_of(f"key of {what}", key, keys or ())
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
        slips = [
            f" It has {shown(key)}: did you mean {meant!r}?"
            for key in keywords
            for meant in ("law", "value")
            if nearest(key, [meant])
        ]
        raise InputError(f'give a law, as in {{ law = "normal", mean = 0, sd = 1 }}, or a number.{"".join(slips[:1])}')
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
