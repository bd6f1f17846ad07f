"""The file of a saved fit: a ZIP archive of one JSON record and of its arrays, and the parts of that record.

docs/saving.md gives the format. Users keep these files, so what a key means must never change, and each key is spelt
out here rather than taken from a field's name. A later format gets the next `VERSION`, and all stay readable.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import sys
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from otuq._base.errors import Inherited, InputError, concerning
from otuq._base.files import FilePath, as_path, read_bytes, replacing
from otuq._base.limits import TABLE_BYTES
from otuq._base.validation import Array, one_of
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import Surrogate
from otuq.runs.runs import Runs, RunsResult
from otuq.runs.surrogate_error import FitInUse
from otuq.surrogates.chaos_fit import ChaosFit
from otuq.surrogates.gaussian_process import FittedProcess, Frame, Observations, process_at
from otuq.surrogates.kernels import KERNELS
from otuq.surrogates.kriging_fit import Emulator, ValidatedProcess, Warp
from otuq.surrogates.polynomials import Basis, ChaosExpansion, PolynomialFamily
from otuq.surrogates.saved_inputs import Record, inputs_record, read_inputs
from otuq.surrogates.sparse_regression import TermSearch

FORMAT = "otuq fit"
VERSION = 1
_RECORD = "fit.json"
# A loaded fit must give its saved values at this many points, to this share of its spread over so many of its runs.
# That is far above the rounding of another machine, and far below a change of convention. These are choices.
_CHECKED_POINTS = 5
_SAME_VALUES = 1e-4
_SPREAD_POINTS = 1000
# The words of the file for what a polynomial takes, and those of `Basis.mapped`.
_GERMS = {"normal score": "normal", "probability level": "uniform"}


class Saveable:
    """A fit that can be saved. It must be a `RunsResult`, and `_record` gives the part specific to its kind."""

    def _record(self) -> Record:
        raise NotImplementedError

    def _digest(self) -> str | None:
        """The hash by which a store identifies a fit, equal for its loaded copy; None if the fit cannot be saved."""
        assert isinstance(self, RunsResult)
        try:
            return hashlib.sha256(_archive({**self._record(), "outputs": self._studied.output_names})).hexdigest()
        except InputError:
            return None

    def save(self, path: FilePath) -> None:
        """Write the fit, with its runs and its inputs, to a file that `uq.load` reads in any later version of otuq.

        Parameters
        ----------
        path
            The file, by convention `NAME.fit`. One that exists is replaced, once the new one is whole.

        Raises
        ------
        InputError
            If a law or a copula is no plain data, as an exact law or a Python class is not. Nothing is written.
        """
        with concerning(f"{as_path(path)} is not saved"):
            record = {"format": FORMAT, "version": VERSION, "written_by": _versions(), "fit": _fit_record(self)}
            content = _archive(record)
        with replacing(path) as stream:
            stream.buffer.write(content)


# The archive


def _versions() -> dict[str, str | None]:
    """The versions of the libraries, for a person who looks into a file. `load` does not read them."""
    return {name: getattr(sys.modules.get(name), "__version__", None) for name in ("otuq", "openturns", "scipy")}


def _archive(record: Record) -> bytes:
    arrays: dict[str, bytes] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"arrays/{len(arrays)}.npy"
            buffer = io.BytesIO()
            np.save(buffer, value.astype("<f8" if value.dtype.kind == "f" else "<i8"), allow_pickle=False)
            arrays[name] = buffer.getvalue()
            return {"array": name}
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return {"number": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value

    text = json.dumps(plain(record), indent=1, allow_nan=False)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in {_RECORD: text.encode(), **arrays}.items():
            # A `ZipInfo` has a fixed date, so the same fit gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), member)
    if content.tell() > TABLE_BYTES:
        raise InputError(f"it would be past the limit of {TABLE_BYTES:,} bytes.")
    return content.getvalue()


def read_record(path: Path) -> Record:
    """The record of the fit in a file. It raises `InputError` for a foreign file, and anything for a damaged one."""
    content = read_bytes(path, TABLE_BYTES)
    foreign = f"{path}: this is not a fit that fit.save wrote."
    if content.startswith(b"\x80"):
        raise InputError(f"{foreign} It looks like a pickle, which is never read: fit again from the runs, then save.")
    if not content.startswith(b"PK"):
        raise InputError(foreign)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _RECORD not in archive.namelist():
            raise InputError(foreign)
        if sum(member.file_size for member in archive.infolist()) > TABLE_BYTES:
            raise InputError(f"{path}: its content is past the limit of {TABLE_BYTES:,} bytes.")
        text = archive.read(_RECORD)
        header = json.loads(text)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(foreign)
        if header["version"] > VERSION:
            raise InputError(
                f"{path}: this fit is in format {header['version']}, from a newer otuq, and this one reads up to "
                f"format {VERSION}. Upgrade otuq."
            )

        def value(item: Record) -> Any:
            if list(item) == ["array"]:
                array = np.lib.format.read_array(io.BytesIO(archive.read(item["array"])), allow_pickle=False)
                return array.astype({"<f8": float, "<i8": np.intp}[array.dtype.str])
            return float(item["number"]) if list(item) == ["number"] else item

        return dict(json.loads(text, object_hook=value)["fit"])


# What every fit has


def _fit_record(fit: Any) -> Record:
    assert isinstance(fit, Saveable) and isinstance(fit, RunsResult)
    outputs = fit._studied.output_names
    record = {**fit._record(), "outputs": outputs, **_cost_record(fit), "runs": _runs_record(fit.runs)}
    if isinstance(fit, Surrogate):
        # Between the runs, where the values depend on every convention.
        points = (record["x"][:-1] / 2 + record["x"][1:] / 2)[:_CHECKED_POINTS]
        record["check"] = {"x": points, "y": fit.values_at(points)}
    return record


def require_same_values(fit: Surrogate, record: Record) -> None:
    """Refuse a loaded fit that does not give the values that it gave when it was saved."""
    found = fit.values_at(record["check"]["x"])
    spreads = np.ptp(fit.values_at(record["x"][:_SPREAD_POINTS]), axis=0)
    if not np.isclose(found, record["check"]["y"], rtol=1e-12, atol=_SAME_VALUES * spreads, equal_nan=True).all():
        raise InputError("it does not predict the values that were saved with it.")


def _cost_record(result: Any) -> Record:
    warnings = _warnings_record(result.warnings)
    return {"calls": result.calls, "new_calls": result.new_calls, "seed": result.seed, "warnings": warnings}


def read_cost(record: Record) -> Record:
    """The fields that every result has."""
    warnings = _read_warnings(record["warnings"])
    return {"calls": record["calls"], "new_calls": record["new_calls"], "seed": record["seed"], "warnings": warnings}


def _warnings_record(warnings: Iterable[str]) -> list[Record]:
    return [{"text": str(warning), "is_inherited": isinstance(warning, Inherited)} for warning in warnings]


def _read_warnings(records: Iterable[Record]) -> tuple[str, ...]:
    return tuple(Inherited(each["text"]) if each["is_inherited"] else str(each["text"]) for each in records)


def _runs_record(runs: Runs) -> Record:
    surrogate = None
    if runs.fit is not None:
        surrogate = {"fit": _fit_record(runs.fit.surrogate), "inputs": runs.fit.places, "outputs": runs.fit.columns}
    return {
        "input_names": runs.input_names,
        "output_names": runs.output_names,
        "x": runs.x,
        "y": runs.y_table,
        "design": runs.origins or runs.design,
        "units": list(runs.units.items()),
        "source": runs.source,
        **_cost_record(runs),
        "tail_warnings": _warnings_record(runs._tail_warnings),
        "surrogate": surrogate,
    }


def read_runs_record(record: Record, surrogate: Any) -> Runs:
    """The runs of a fit. `surrogate` is the fit that they were simulated from, if they were."""
    origin = record["surrogate"]
    return Runs(
        record["x"],
        record["y"],
        record["input_names"],
        record["output_names"],
        design=record["design"],
        units=dict(record["units"]),
        source=record["source"],
        **read_cost(record),
        _tail_warnings=_read_warnings(record["tail_warnings"]),
        _fit=origin and FitInUse(origin["fit"]["kind"], surrogate, origin["inputs"], origin["outputs"]),
    )


# A chaos


def chaos_record(fit: ChaosFit, search: TermSearch | None) -> Record:
    """Its expansion, its cross-validation, and the options of its search if it is no projection."""
    expansion = fit.expansion
    options = None
    if search is not None:
        options = {
            "degree": search.degree,
            "q_norm": search.q_norm,
            "is_sparse": search.is_sparse,
            "may_remap": search.may_remap,
            "is_openturns": search.is_openturns,
        }
    return {
        "inputs": inputs_record(expansion.basis.inputs),
        "polynomials": _basis_record(expansion.basis),
        "terms": expansion.terms,
        "coefficients": expansion.coefficients,
        "offset": expansion.offset,
        "scale": expansion.scale,
        "held_out": fit.held_out,
        "held_out_predictions": fit.predictions,
        "tail_errors": fit.tail_errors,
        "degree": fit.degree,
        "q_norm": fit.q_norm,
        "node_weights": fit.weights,
        "search": options,
    }


def read_chaos(record: Record) -> tuple[ChaosFit, TermSearch | None]:
    """The inverse of `chaos_record`."""
    basis = _read_basis(record["polynomials"], read_inputs(record["inputs"]))
    terms = record["terms"].astype(np.int16)
    fit = ChaosFit(
        ChaosExpansion(basis, terms, record["coefficients"], record["offset"], record["scale"]),
        record["held_out"],
        record["held_out_predictions"],
        record["tail_errors"],
        record["degree"],
        record["q_norm"],
        record["node_weights"],
    )
    options = record["search"]
    if options is None:
        return fit, None
    keys = ("degree", "q_norm", "is_sparse", "may_remap", "is_openturns")
    return fit, TermSearch(*(options[key] for key in keys))


def _basis_record(basis: Basis) -> list[Record]:
    words = {germ: word for word, germ in _GERMS.items()}
    return [
        {
            "name": family.name,
            "variable": words[basis.mapped[name]] if name in basis.mapped else "value",
            "centre": family.centre,
            "scale": family.scale,
            "diagonal": family.diagonal,
            "off_diagonal": family.off,
        }
        for name, family in zip(basis.names, basis.families, strict=True)
    ]


def _read_basis(records: Sequence[Record], inputs: Inputs) -> Basis:
    families = [
        PolynomialFamily(each["name"], each["centre"], each["scale"], each["diagonal"], each["off_diagonal"])
        for each in records
    ]
    members = zip(inputs.random_names, records, strict=True)
    return Basis(
        inputs, families, {name: _GERMS[each["variable"]] for name, each in members if each["variable"] != "value"}
    )


# A kriging


def kriging_record(emulator: Emulator, inputs: Inputs | None) -> Record:
    """Its processes, by their parameters: their matrices are factored again when they are read."""
    warp = emulator.warp
    return {
        "inputs": None if inputs is None else inputs_record(inputs),
        "processes": [_process_record(part, inputs) for part in emulator.parts],
        "loadings": emulator.loadings,
        "offset": emulator.offset,
        "scale": emulator.scale,
        "residual_variance": emulator.rest,
        "warp": None if warp is None else {"centre": warp.centre, "width": warp.width},
    }


def read_kriging(record: Record) -> tuple[Emulator, Inputs | None]:
    """The inverse of `kriging_record`."""
    inputs = None if record["inputs"] is None else read_inputs(record["inputs"])
    points = np.unique(record["x"], axis=0)
    parts = [_read_process(each, points, record["kernel"], inputs) for each in record["processes"]]
    warp = record["warp"] and Warp(record["warp"]["centre"], record["warp"]["width"])
    emulator = Emulator(parts, record["loadings"], record["offset"], record["scale"], record["residual_variance"], warp)
    return emulator, inputs


def _process_record(part: ValidatedProcess, inputs: Inputs | None) -> Record:
    fit = part.fit
    frame = fit.observed.frame
    chaos = None
    if frame.basis is not None:
        own_inputs = inputs_record(frame.basis.inputs) if inputs is None else None
        chaos = {"inputs": own_inputs, "polynomials": _basis_record(frame.basis), "terms": frame.terms}
    return {
        "mapped": list(frame.mapped),
        "centre": frame.centre,
        "span": frame.span,
        "has_linear_trend": frame.is_linear,
        "chaos_trend": chaos,
        "values": fit.observed.y,
        "counts": fit.observed.counts,
        "sums_of_squares": fit.observed.scatter,
        "log_length_scales": fit.parameters[:-1],
        "log_nugget": fit.parameters[-1],
        "variance": fit.variance,
        "held_out_errors": part.errors,
        "held_out_variances": part.variances,
        "is_refitted": part.is_refitted,
    }


def _read_process(record: Record, points: Array, kernel: str, inputs: Any) -> ValidatedProcess:
    mapped = {axis: inputs.laws[inputs.random_names[axis]] for axis in record["mapped"]}
    basis = terms = None
    chaos = record["chaos_trend"]
    if chaos is not None:
        basis = _read_basis(chaos["polynomials"], inputs or read_inputs(chaos["inputs"]))
        terms = chaos["terms"].astype(np.int16)
    frame = Frame(record["centre"], record["span"], mapped, record["has_linear_trend"], basis, terms)
    observed = Observations(
        frame, points, frame.sites(points), record["values"], record["counts"], record["sums_of_squares"]
    )
    process = (
        observed,
        KERNELS[one_of("kernel", kernel, KERNELS)],
        np.append(record["log_length_scales"], record["log_nugget"]),
    )
    try:
        fit = FittedProcess(*process)
    except np.linalg.LinAlgError:  # another machine's rounding may need a slightly larger nugget
        fit = process_at(*process)
    fit.variance = record["variance"]
    return ValidatedProcess(fit, record["held_out_errors"], record["held_out_variances"], record["is_refitted"])
