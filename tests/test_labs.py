import functools
import os
import re
import shutil
import sys
import warnings
from types import SimpleNamespace

import matplotlib
import nbformat
import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from matplotlib import pyplot
from nbclient import NotebookClient
from nbformat import v4
from scipy import integrate, stats

import otuq as uq

sys.path.append(str(ROOT / "notebooks" / "labs"))

import derive
import labcheck
from labcheck import answers, lab2, lab4, lab5

pytestmark = pytest.mark.integration

LABS = ROOT / "notebooks" / "labs"
SOURCES = sorted((LABS / "solutions").glob("*.ipynb"))
# Not the seed of the stored outputs, which are checked too.
SEEDS = os.environ.get("OTUQ_LAB_SEEDS", "0").split()

each_lab = pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.stem)


def read(path):
    return nbformat.read(path, as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def checker_of(source):
    return labcheck.Checker(int(source.name[0]))


def parts_of(source):
    """Each answer that a lab asks for: its exercise, its name and its judge."""
    return [
        (number, name, answer)
        for number, exercise in checker_of(source).exercises.items()
        for name, answer in exercise.answers.items()
    ]


def is_right(check, number, name, value):
    verdict = check(number, **{name: value})
    return bool(verdict) or f"  {name}: right." in verdict.text


def hint(check, number, name, value):
    verdict = check(number, **{name: value})
    assert verdict.status == "wrong", (number, name, value)
    return re.search(rf"^  {name}: wrong\. Hint: (.+)", verdict.text, re.MULTILINE)[1]


@pytest.fixture
def run(monkeypatch, here):
    """Run a notebook's cells in this process. Gives the verdict of each exercise, and the answers that it got."""
    seen = {}
    judge = labcheck.Checker.__call__

    def record(self, number, **values):
        seen[number] = judge(self, number, **values), values
        return seen[number][0]

    def show():
        for number in pyplot.get_fignums():
            panels = pyplot.figure(number).axes
            assert all(ax.get_xlabel() for ax in panels)
            assert panels[0].get_ylabel() or panels[0].containers  # bars are named by their ticks
        pyplot.close("all")

    def run_cells(path, seed="1"):
        shared = {}
        with monkeypatch.context() as patch, matplotlib.rc_context(), warnings.catch_warnings():
            patch.setattr(labcheck.Checker, "__call__", record)
            patch.setattr(pyplot, "show", show)
            patch.setattr(sys, "path", sys.path.copy())
            for cell in code_cells(read(path)):
                # An exercise leaves no variable behind, so nothing after it can rest on its answer.
                scope = dict(shared) if derive.checked_names(cell.source) else shared
                exec(re.sub(r"^SEED = 1\b", f"SEED = {seed}", cell.source, flags=re.MULTILINE), scope)
                assert not pyplot.get_fignums()
        return seen

    return run_cells


def near_misses(answer, value):
    """Wrong answers, made from the solution's right one."""
    match answer:
        case answers.Number(expected=int()):
            return [value + 1, value - 1, value + 0.4]
        case answers.Number():
            return [1.4 * value or 0.1, 0.6 * value or -0.1]
        case answers.Numbers():
            right = value if isinstance(value, dict) else dict(zip(answer.expected, value, strict=True))
            return [right | {name: 1.4 * right[name] + 0.05} for name in answer.expected]
        case answers.Function():
            return [lambda *trial: 1.02 * np.asarray(value(*trial)), lambda *trial: 0.5]
        case answers.Sample():
            return [1.3 * value, value[:100]]
        case answers.Choice():
            return [f"not {value}"]
        case answers.Names():
            return [sorted(value)[1:], [*value, "other"]]
        case answers.Enclosure():
            too_dear = SimpleNamespace(lower=value.lower, upper=value.upper, calls=value.calls + 1)
            return [(value.upper, value.lower), (value.upper, 1.01 * value.upper), (0, value.upper), too_dear]
    # The rules have their own tests below.
    return [1.0]


def test_there_are_six_labs_and_the_teachers_page_leads_to_each():
    links = re.findall(r"\]\(([^)#]+)", (LABS / "README.md").read_text(encoding="utf-8"))
    assert [source.name[0] for source in SOURCES] == list("123456")
    assert sorted(path.name for path in LABS.glob("*.ipynb")) == [source.name for source in SOURCES]
    assert {*SOURCES, *LABS.glob("*.ipynb")} <= {LABS / link for link in links}
    assert [link for link in links if not (LABS / link).exists()] == []


@each_lab
@pytest.mark.parametrize("seed", SEEDS)
def test_the_solutions_pass_every_check_and_their_near_misses_fail(source, seed, run):
    seen, check = run(source, seed), checker_of(source)
    assert list(seen) == list(check.exercises)
    assert [verdict.text for verdict, _ in seen.values() if not verdict] == []
    for number, name, answer in parts_of(source):
        for wrong in near_misses(answer, seen[number][1][name]):
            assert hint(check, number, name, wrong)


@each_lab
def test_an_untouched_notebook_runs_to_its_end_with_nothing_answered(source, run):
    texts = [verdict.text for verdict, _ in run(LABS / source.name).values()]
    assert texts == [f"… Exercise {number} is not answered yet." for number in checker_of(source).exercises]


def test_the_checks_are_found_from_the_handout_alone_and_from_the_solutions(tmp_path):
    shutil.copytree(LABS / "labcheck", tmp_path / "labcheck")
    (tmp_path / "solutions").mkdir()
    student, teacher = read(LABS / SOURCES[2].name), read(SOURCES[2])
    teacher.cells = code_cells(teacher)[:4]
    for notebook, folder, expected in [(student, ".", "(11 of 11)"), (teacher, "solutions", "Exercise 1 is right")]:
        NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path / folder}}).execute()
        outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
        assert {output.get("name") for output in outputs} == {"stdout"}
        assert expected in "".join(output.text for output in outputs)


@each_lab
def test_a_lab_has_its_aims_its_exercises_in_order_and_90_minutes(source):
    text = "\n".join(cell.source for cell in read(source).cells)
    numbers = [int(number) for number in re.findall(r"^### Exercise (\d+) ", text, re.MULTILINE)]
    assert numbers == list(checker_of(source).exercises) == list(range(1, len(numbers) + 1))
    assert 8 <= len(numbers) <= 12
    assert sum(map(int, re.findall(r"\| (\d+) \|$", text.split("## The case")[0], re.MULTILINE))) == 90
    assert all(part in text for part in ["**Aims.**", "**Prerequisites.**", "## The case", "## Summary"])


@each_lab
def test_the_solutions_are_stored_with_clean_outputs(source):
    cells = code_cells(read(source))
    outputs = [output for cell in cells for output in cell.outputs]
    printed = "".join(output.get("text", "") for output in outputs)
    count = len(checker_of(source).exercises)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert all(output.get("name") == "stdout" or "image/png" in output.get("data", {}) for output in outputs)
    assert printed.count("✓ Exercise") == count
    assert not re.search(r"(?<![\w)])/\w+/\w+", printed)


@each_lab
def test_the_students_version_is_up_to_date(source):
    assert read(LABS / source.name) == derive.student_version(read(source)), "run notebooks/labs/derive.py"


@each_lab
def test_no_solution_leaks_into_the_students_version(source):
    student = read(LABS / source.name)
    handed_out = "\n".join(cell.source for cell in student.cells)
    # Read line by line, and not with the pattern of derive.py, which is what could be wrong.
    secrets, inside = [], False
    for cell in read(source).cells:
        for line in cell.source.splitlines():
            inside = "BEGIN SOLUTION" in line or (inside and "END SOLUTION" not in line)
            if inside or cell.source.startswith("**Solution"):
                secrets.append(line.strip())
    assert len(secrets) > 40
    lines = {line.strip() for line in handed_out.splitlines()}
    assert set(secrets) & lines <= {"", "}", "plt.show()"}
    assert "SOLUTION" not in handed_out
    assert "Solution" not in handed_out
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(student))


def test_a_solution_becomes_a_placeholder_for_each_checked_name():
    cell = "%matplotlib inline\ndef f(x):\n    # BEGIN SOLUTION\n    return x\n    # END SOLUTION\n"
    cell += "# BEGIN SOLUTION\nsecret = 2\na, b = secret, 3\n# END SOLUTION\ncheck(1, f=f, a=a, b=b)"
    assert derive.student_code(cell) == (
        "%matplotlib inline\ndef f(x):\n    return ...  # your code here\n"
        "# Your code here.\na = ...\nb = ...\ncheck(1, f=f, a=a, b=b)"
    )


@pytest.mark.parametrize(
    "cell",
    [
        v4.new_code_cell("# BEGIN SOLUTION\na = 1"),
        v4.new_code_cell("a = 1\n# END SOLUTION"),
        v4.new_code_cell("#begin solution\na = 1\n#end solution"),
        v4.new_code_cell("# BEGIN SOLUTION\na = 1\n# BEGIN SOLUTION\nb = 1\n# END SOLUTION"),
        v4.new_markdown_cell("**Solution:** it is 1."),
        v4.new_markdown_cell("What is it?\n\n**Solution.** It is 1."),
    ],
)
def test_a_mistyped_marker_stops_the_derivation(cell, tmp_path):
    (tmp_path / "solutions").mkdir()
    nbformat.write(v4.new_notebook(cells=[cell]), tmp_path / "solutions" / "7_new.ipynb")
    with pytest.raises(SystemExit, match=r"7_new\.ipynb: a solution"):
        derive.main(tmp_path)
    assert not list(tmp_path.glob("*.ipynb"))


@each_lab
def test_each_foreseen_mistake_is_rejected_with_its_own_hint(source):
    check = checker_of(source)
    for number, name, answer in parts_of(source):
        if isinstance(answer, answers.Sample):
            continue  # its mistakes are laws; draws from them are in the table below
        for text, wrong in getattr(answer, "mistakes", {}).items():
            value = {**answer.expected, **wrong} if isinstance(answer, answers.Numbers) else wrong
            assert hint(check, number, name, value) == text


LEVELS = np.random.default_rng(0).random(5000)


@pytest.mark.parametrize(
    ("lab", "number", "name", "value", "words"),
    [
        (1, 2, "below_nominal", [13.4, 13.4, 50.3, 50], "percentage"),
        (1, 2, "below_nominal", {"uniform": 0.134}, "keys uniform, triangular"),
        (1, 3, "draws", 0.15 + 6.35 * LEVELS, "whole range"),
        (1, 3, "draws", LEVELS, "levels u"),
        (1, 3, "draws", np.random.default_rng(0).triangular(0.15, 1, 6.5, 5000), "triangular"),
        (1, 1, "uniform_cdf", lambda x, a, b: x if x > 0 else None, "every branch"),
        (1, 1, "uniform_cdf", lambda x, a, b: {}[x], "raises KeyError"),
        (1, 1, "uniform_cdf", 0.3, "without calling it"),
        (1, 7, "n_95", uq.wilks.size(side="both"), "two ends"),
        (1, 7, "n_95", np.log(0.05) / np.log(0.95), "round up"),
        (1, 7, "n_99", uq.wilks.size(confidence=0.99), "swapped"),
        (1, 8, "confidence_of_95", 38.4, "percentage"),
        (1, 11, "real_confidence", 0.857, "not independent"),
        (2, 3, "p_form", 0.0116, "percentage"),
        (2, 5, "p_breitung", 0.0707, "FORM's value"),
        (2, 7, "p_sampled", 1.162e-4, "FORM's value"),
        (2, 10, "p_storm", 1.57e-4, "independent"),
        (3, 5, "sd", 0.01107, "variance"),
        (3, 7, "largest_step", 20.9, "period of 3σ"),
        (3, 8, "rejected", 0.00606, "normal law"),
        (4, 7, "coefficients", [2, 0.9545, 0, -0.088167], "sd of 1"),
        (4, 9, "total", [0.344, 0.134, 0.191, 0.003, 0.283, 0.035, 0, 0], "first-order"),
        (4, 9, "sd", 1.174, "variance"),
        (5, 7, "verdicts", ["undecided"] * 3 + ["not monotone", "without effect"], "logarithm"),
        (5, 7, "verdicts", ["rising", "rising", "falling", "rising", "without effect"], "depth, azimuth"),
        (6, 6, "bounds", (0.998, 0.999), "opposite event"),
        (6, 9, "bounds", (0.00106, 0.00191), "miss the true value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_usual_mistake_gets_a_fitting_hint(lab, number, name, value, words):
    assert words in hint(labcheck.Checker(lab), number, name, value)


def test_a_wilks_study_is_judged_on_its_options():
    inputs = uq.Inputs({"T": uq.laws.normal(mean=1100, sd=80)})
    study = functools.partial(uq.wilks.study, "T", inputs, seed=0)
    told = functools.partial(hint, labcheck.Checker(1), 9, "study")
    assert "higher order" in told(study(order=2))
    assert "Lower the order" in told(study(order=4))
    assert "upper bound alone" in told(study(side="both"))
    assert "both be 0.95" in told(study(order=3, coverage=0.9))
    assert "not the temperatures" in told(uq.wilks.study("T - 1000", inputs, order=3, seed=0))
    assert "whole result" in told(study(order=3).upper)
    assert "pick one of its fields" in hint(labcheck.Checker(1), 10, "q_uniform", study())


def test_a_kriging_is_judged_on_new_points():
    x = stats.qmc.scale(stats.qmc.LatinHypercube(5, rng=0).random(61), lab5.LOWS, lab5.HIGHS)
    y = lab5.margin(*x.T[:4])
    told = functools.partial(hint, labcheck.Checker(5), 4, "fit")
    assert "you have 60" in told(uq.kriging(uq.Runs(x, y)))
    assert "logarithm" in told(uq.kriging(uq.Runs(x[:60], np.log(y[:60]))))
    assert "poorly" in told(uq.kriging(uq.Runs(x[:60], y[:60] + 0.3)))


def clipped_in_place(x, a, b):
    share = (x - a) / (b - a)
    share[share < 0], share[share > 1] = 0, 1
    return share


def sorting_in_place(corners):
    corners[:] = corners[np.argsort(-corners[:, 0])]
    return corners[:, 0] @ np.diff(np.maximum.accumulate(corners[:, 1]), prepend=0)


SHARES = {"X1": 0.0714, "X2": 0.286, "X3": 0}


@pytest.mark.parametrize(
    ("lab", "number", "name", "forms"),
    [
        (1, 7, "n_95", [59, 59.0, np.int32(59), np.float32(59), np.array(59), np.array([59]), [59], {59}, "59"]),
        (1, 1, "uniform_cdf", [clipped_in_place, lambda x, a, b: 0 if x < a else min(1, (x - a) / (b - a))]),
        (1, 11, "hypercube_is_valid", ["no", "No.", " NO ", False, np.False_, ["no"]]),
        (2, 6, "p_sorm", [1.499e-4, 1.533e-4, 1.517e-4]),
        (
            3,
            7,
            "poisson_pdf",
            [lambda x, f, h, n: h * sum(f(h * k) / np.exp(1j * h * k * x) for k in range(-n, n + 1)) / 6.2832],
        ),
        (4, 3, "negligible", [["L", "B", "Zm"], {"zm", "l", "b"}, "Zm, L and B", np.array(["B", "L", "Zm"])]),
        (4, 3, "negligible", [{"Q": False, "Zm": True, "L": True, "B": True}, dict.fromkeys(["Zm", "L", "B"]).keys()]),
        (4, 4, "first", [SHARES, dict(reversed(SHARES.items())), pd.Series(SHARES), SHARES.values()]),
        (4, 4, "first", [[1 / 14, 4 / 14, 0], np.array([[1, 4, 0]]) / 14, pd.Series([1, 4, 0]) / 14]),
        (4, 7, "coefficients", [{0: 2, 1: 1.37, 2: 0, 3: -0.395}]),
        (6, 4, "union_area", [sorting_in_place, sorting_in_place]),
        (6, 6, "bounds", [(1.1e-3, 1.9e-3), {"upper": 1.9e-3, "lower": 1.1e-3}]),
        (6, 11, "clash", ["C and E", ("E", "C")]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_right_answer_is_accepted_in_any_sensible_form(lab, number, name, forms):
    assert [form for form in forms if not is_right(labcheck.Checker(lab), number, name, form)] == []


@each_lab
def test_a_right_number_is_accepted_with_three_digits(source):
    check = checker_of(source)
    for number, name, answer in parts_of(source):
        if isinstance(answer, answers.Number):
            assert is_right(check, number, name, float(f"{answer.expected:.3g}")), (number, name)
        elif isinstance(answer, answers.Numbers):
            assert is_right(check, number, name, [float(f"{entry:.3g}") for entry in answer.expected.values()])


@each_lab
def test_a_strange_answer_is_refused_without_an_exception(source):
    check = checker_of(source)
    strange = ["", "what?", b"1x", np.nan, -np.inf, 10**400, 7 + 2j, [], {}, set(), [[1], [2, 3]], {"a": {}}, object()]
    strange += [np, int, np.full((2, 3), np.nan), pd.DataFrame({"a": ["b"]}), lambda: 1, lambda *_: "text"]
    for number, name, _ in parts_of(source):
        for value in strange:
            assert hint(check, number, name, value)


def test_the_summary_follows_the_latest_answers(capsys):
    check = labcheck.Checker(1)
    check(7, n_95=58)
    check(7, 59, 299, 93)
    check(8, rank=95)
    assert "right so far" in check(11, real_confidence=0.907, hypercube_is_valid=...).text
    assert "takes these answers: study" in check(9, result=1).text
    assert "exercises 1 to 11" in check(12, a=1).text
    capsys.readouterr()
    check.summary()
    assert capsys.readouterr().out.splitlines() == [
        "Right: 7 (1 of 11)",
        "Wrong: 8, 9 (2 of 11)",
        "Not answered yet: 1, 2, 3, 4, 5, 6, 10, 11 (8 of 11)",
    ]


def test_the_expected_indices_of_the_flood_agree_with_scipy():
    def cut(law, low, high):
        return SimpleNamespace(ppf=lambda u: law.ppf(law.cdf(low) + u * (law.cdf(high) - law.cdf(low))))

    def overflow(x):
        q, ks, zv, zm, hd, cb, length, width = x
        return zv + (q / (width * ks * np.sqrt((zm - zv) / length))) ** 0.6 - hd - cb

    triangle = functools.partial(stats.triang, 0.5)
    laws = [cut(stats.gumbel_r(1013, 558), 500, 3000), cut(stats.norm(30, 8), 15, np.inf), triangle(49, 2)]
    laws += [triangle(54, 2), stats.uniform(0, 2), triangle(55, 1), triangle(4990, 20), triangle(295, 10)]
    found = stats.sobol_indices(func=overflow, n=2**15, dists=laws, rng=0)
    levels = stats.qmc.Sobol(8, rng=0).random_base2(15).T
    assert list(lab4.FIRST.values()) == pytest.approx(found.first_order, abs=1e-3)
    assert list(lab4.TOTAL.values()) == pytest.approx(found.total_order, abs=1e-3)
    assert overflow([law.ppf(u) for law, u in zip(laws, levels, strict=True)]).std() == pytest.approx(lab4.SD, abs=1e-3)


def test_the_expected_precisions_of_the_four_estimators_agree_with_quadrature():
    def beyond(shift):
        return integrate.quad(lambda u: stats.norm.pdf(u) * stats.norm.sf(2 + shift + 0.1 * u**2), -9, 9)[0]

    # Weighting by φ(u) / φ(u - 2) turns a second moment into e⁴ times a probability that lies 2 further out.
    p, gap = beyond(0), stats.norm.sf(2) - beyond(0)
    variances = [p - p**2, gap - gap**2, np.e**4 * beyond(2) - p**2, np.e**4 * (stats.norm.sf(4) - beyond(2)) - gap**2]
    assert list(lab2.COVS.values()) == pytest.approx(np.sqrt(variances) / p / np.sqrt(100_000), rel=2e-3)
