"""The `otuq` command. The library is imported only once the arguments are read, so that --help is instant."""

from __future__ import annotations

import argparse
import io
import json
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

import otuq
from otuq._base.errors import InputError, UQError

if TYPE_CHECKING:
    from otuq.study.execution import Outcome
    from otuq.study.steps import Study

# Exit statuses. The last is the shell's own for Ctrl-C.
DONE = 0
STEP_FAILED = 1
BAD_INPUT = 2
RUNS_NEEDED = 3
INTERRUPTED = 130

_TABLE_OPTIONS = ("names", "failed_value", "decimal", "header_row", "sheet", "encoding")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an old console has no ≥
    try:
        options = _parser().parse_args(arguments)
        return int(options.command(options))
    except UQError as error:
        print(f"otuq: error: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else STEP_FAILED
    except KeyboardInterrupt:
        return INTERRUPTED


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            from otuq._base.validation import one_of

            one_of(action.dest, value, list(action.choices))


def _parser() -> argparse.ArgumentParser:
    parser = _ArgumentParser(
        prog="otuq",
        description="Uncertainty studies on expensive simulation codes.",
        epilog="Exit status: 0 done, 1 a step failed, 2 bad input, 3 runs needed.",
    )
    parser.add_argument("--version", action="version", version=f"otuq {otuq.__version__}")
    commands = parser.add_subparsers(title="commands", dest="subcommand", metavar="COMMAND", required=True)

    def command(name: str, summary: str, action: Callable[[argparse.Namespace], int]) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        added.set_defaults(command=action)
        return added

    example = command("example", "write a recipe into the current folder, or list the recipes", _example)
    example.add_argument("name", metavar="NAME", nargs="?", help="the recipe, such as flood")

    run = command("run", "run a study file, print its answers and write its report", _run)
    run.add_argument("study", metavar="STUDY", help="the study, a TOML file")
    run.add_argument("--report", metavar="FILE", help="the HTML report (default: beside the study, with its name)")
    run.add_argument("--workers", type=int, metavar="N", help="make N runs at a time, whatever the study says")
    run.add_argument("--retry-failed", action="store_true", help="make the stored failures again")
    run.add_argument(
        "--accept-changes", action="store_true", help="keep the store: the model's changes leave its results alone"
    )

    tell = command("tell", "take in the results of runs that were made by hand", _tell)
    tell.add_argument("study", metavar="STUDY", help="the study that asked for them")
    tell.add_argument("results", metavar="RESULTS", help="a table with the column id and the outputs")
    tell.add_argument("--replace", action="store_true", help="correct results that were told before")

    export = command("export", "write the runs of a store as CSV", _export)
    export.add_argument("store", metavar="STORE", help="the store, or the study file that it belongs to")
    export.add_argument("csv", metavar="CSV", help="the file to write")

    analyse = command("analyse", "summarise, bound and rank the inputs of a table of finished runs", _analyse)
    analyse.add_argument("runs", metavar="RUNS", help="the table: CSV, TSV, text with spaces, or .xlsx")
    analyse.add_argument(
        "--output",
        metavar="NAME",
        action="append",
        help="an output column; repeat for more; optional if otuq wrote RUNS",
    )
    analyse.add_argument(
        "--inputs", type=_names, metavar="A,B", help="the input columns (default: every other column of numbers)"
    )
    analyse.add_argument("--design", choices=["random", "lhs", "sobol", "adaptive"], help="how the runs were drawn")
    analyse.add_argument(
        "--seed", type=int, default=0, help="the seed of the bootstrap and of the dummy input (default: 0)"
    )
    for reading in (analyse, tell):
        reading.add_argument("--names", type=_names, metavar="A,B", help="all the columns, if the file has no header")
        reading.add_argument(
            "--failed-value",
            type=float,
            action="append",
            metavar="X",
            help="an output that marks a failed run; repeat for more; nan if every number is a result",
        )
        reading.add_argument("--decimal", metavar="MARK", help="the decimal mark, . or , where the file leaves a doubt")
        reading.add_argument("--header-row", type=int, metavar="N", help="the row of the column names, likewise")
        reading.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook, likewise")
        reading.add_argument("--encoding", metavar="NAME", help="the encoding, if not UTF-8, UTF-16 or Windows-1252")
    analyse.add_argument("--report", metavar="FILE", help="write an HTML report")
    for reporting in (run, analyse):
        reporting.add_argument("--json", metavar="FILE", help="write the results as JSON; - for standard output")

    wilks = command("wilks", "print the number of runs that a Wilks bound needs", _wilks)
    wilks.add_argument("--coverage", type=float, default=0.95, help="the share of the output to bound (default: 0.95)")
    wilks.add_argument("--confidence", type=float, default=0.95, help="the confidence in the bound (default: 0.95)")
    wilks.add_argument(
        "--order", type=int, default=1, help="bound by the most extreme run (1, the default), the next (2), ..."
    )
    wilks.add_argument("--side", choices=["upper", "lower", "both"], default="upper", help="default: upper")
    wilks.add_argument("--outputs", type=int, default=1, help="how many outputs to bound at once (default: 1)")
    return parser


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _wilks(options: argparse.Namespace) -> int:
    print(otuq.wilks.size(options.coverage, options.confidence, options.order, options.side, options.outputs))
    return DONE


def _example(options: argparse.Namespace) -> int:
    from otuq._base.formatting import Grid
    from otuq.study.examples import copy_recipe, recipes

    if options.name is None:
        _print(Grid([], [[name, recipe.question] for name, recipe in recipes().items()]).text())
    else:
        recipe = copy_recipe(options.name, Path())
        _print(f"Wrote {', '.join(path.name for path in recipe.files)}. Run it with:", f"  {recipe.command}")
    return DONE


def _run(options: argparse.Namespace) -> int:
    from otuq._base.files import as_path
    from otuq.study.study_file import read_study

    path = as_path(options.study)
    overrides = {"workers": options.workers, "retry_failed": options.retry_failed or None}
    overrides = {name: value for name, value in overrides.items() if value is not None}
    report = options.report or path.parent / f"{path.stem}.html"
    return _run_and_write(
        lambda: read_study(path, accept_changes=options.accept_changes, **overrides), report, options.json
    )


def _tell(options: argparse.Namespace) -> int:
    from otuq._base.files import as_path
    from otuq.study.study_file import collected_warnings, study_model

    model = study_model(as_path(options.study))
    with _advice_in_options(), collected_warnings() as notes:
        told = model.tell(
            options.results, replace=options.replace, **{name: getattr(options, name) for name in _TABLE_OPTIONS}
        )
        _print(*(f"Warning: {_with_options(message)}" for message in notes()), str(told))
    return DONE


def _export(options: argparse.Namespace) -> int:
    from otuq._base.files import as_path, check_targets
    from otuq.models.store.manual import Manual
    from otuq.models.store.store import Store
    from otuq.study.study_file import study_model

    path = as_path(options.store)
    target = as_path(options.csv)
    model = study_model(path) if path.suffix.lower() == ".toml" else None
    store = model.store if model else Store(path)
    if store is None:
        raise InputError(f"{path.name}: the study has no store.")
    sources = [path, store.path]
    if model and isinstance(model.f, Manual):
        sources.append(model.f.path)
    check_targets([target], sources)
    runs = store.runs()
    runs.to_csv(target)
    _print(f"{target}: {runs.answer()}", stream=sys.stderr)
    return DONE


@contextmanager
def _advice_in_options(addition: str = "") -> Iterator[None]:
    """The table reader's advice names its keywords, which are options here."""
    try:
        yield
    except InputError as error:
        raise InputError(_with_options(str(error)) + addition) from error


def _with_options(message: str) -> str:
    """The message, with the keywords of `read_runs` written as options of the command."""

    def repeated(match: re.Match[str]) -> str:
        # With =, or argparse takes -1e+30 for an option.
        return " ".join(f"--failed-value={value}" for value in match[1].strip("[]").split(", "))

    message = re.sub(r"\bfailed_value=(\[.*?\]|[-+\w.]*\w)", repeated, message)
    message = message.replace("with outputs=.", "with --output.")
    message = message.replace("header_row=", "header-row=")
    # A keyword that comes with its value keeps it, after a space.
    message = re.sub(r"\b(decimal|header-row|sheet|encoding)=(?=[\d'])", r"--\1 ", message)
    return re.sub(r"\b(header-row|sheet|names|design)=", r"--\1", message)


def _analyse(options: argparse.Namespace) -> int:
    from otuq._base.files import as_path
    from otuq.study.study_file import table_study

    reading = {name: getattr(options, name) for name in ("inputs", "design", *_TABLE_OPTIONS)}

    has_commas = any("," in name for name in options.output or ())

    def read() -> Study:
        with _advice_in_options(" To give several outputs, repeat --output." if has_commas else ""):
            return table_study(as_path(options.runs), options.output, options.seed, **reading)

    return _run_and_write(read, options.report, options.json)


def _run_and_write(read: Callable[[], Study], report: str | Path | None, json_file: str | None) -> int:
    """Check the study and where its results go, run it, and write them."""
    from otuq._base.files import as_path, check_targets, replacing
    from otuq.study import execution

    report_path, json_path = (None if name in (None, "-") else as_path(name) for name in (report, json_file))
    if report == "-":
        raise InputError("--report needs the name of a file.")
    with _printing_to_stderr(json_file == "-"):
        study = read()
        targets = [report_path, json_path, *(step.save_runs for step in study.steps)]
        check_targets([target for target in targets if target is not None], study.sources)
        _print(study.title, *(f"Warning: {message}" for message in study.warnings))
        outcomes = execution.run_study(study, _show)
    remarks = sys.stderr if json_file == "-" else sys.stdout
    if json_file:
        document = json.dumps(execution.study_dict(study, outcomes), indent=1, allow_nan=False)
        if json_path is None:
            _print(document)
        else:
            with replacing(json_path) as stream:
                stream.write(document + "\n")
    if report_path is not None:
        from otuq.study.report import render_report

        with replacing(report_path) as stream:
            stream.write(render_report(study, outcomes))
        _print(f"\nReport: {report_path}", stream=remarks)
    is_interrupted = any(outcome.is_interrupted for outcome in outcomes)
    if line := _store_line(study, outcomes):
        _print(f"{line} To resume, run this again." if is_interrupted else line, stream=remarks)
    if is_interrupted:
        return INTERRUPTED
    if need := execution.runs_needed(outcomes):
        _print(f"otuq: {need}", stream=sys.stderr)
        return RUNS_NEEDED
    return STEP_FAILED if any(outcome.error for outcome in outcomes) else DONE


def _store_line(study: Study, outcomes: Sequence[Outcome]) -> str:
    """A line on the study's store; empty if it has none that can be read."""
    if study.model is None or study.model.store is None:
        return ""
    with suppress(UQError):
        made = study.checking_runs + sum(outcome.new_calls for outcome in outcomes)
        return f"Store: {study.model.store.path} (runs kept: {len(study.model.store):,}; made just now: {made:,})."
    return ""


def _show(number: int, outcome: Outcome) -> None:
    heading = f"\n{number}. {outcome.title}"
    if outcome.waits:
        _print(heading, f"waiting: {outcome.error}")
    elif outcome.is_interrupted:
        _print(heading, str(outcome.error))
    else:
        _print(heading, "failed" if outcome.result is None else outcome.text)
        if outcome.error:
            _print(f"otuq: step {number} ({outcome.step.do}) failed: {outcome.error}", stream=sys.stderr)


def _print(*lines: str, stream: TextIO | None = None) -> None:
    """Print; a closed pipe, as `head` leaves one, must not stop the study before its report is written."""
    stream = stream or sys.stdout
    try:
        print(*lines, sep="\n", file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def _printing_to_stderr(is_needed: bool) -> Iterator[None]:
    """Send to standard error all that is printed, by the model and by the programs that it starts too."""
    if not is_needed:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        with suppress(OSError, TypeError, AttributeError):  # compiled code has a buffer of its own
            import ctypes

            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
