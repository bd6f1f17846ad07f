"""Systems with known answers: with a threshold for each output, as one `min()`, and by OpenTURNS."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import openturns as ot
import trials
from problems import Problem, either, expectation, normals, numbered, public
from rows import Row
from scipy import stats

import otuq as uq

tail = stats.norm.sf


@dataclass(frozen=True)
class System:
    """`function` gives a margin for each mode, in its own unit, which fails at 0 or less."""

    function: Callable[[np.ndarray], dict[str, np.ndarray]]
    inputs: uq.Inputs
    cut_sets: list[list[str]]
    p: float

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(itertools.chain(*self.cut_sets)))

    @property
    def by_hand(self) -> Problem:
        """As users wrote it: the least over the cut sets of the greatest of their margins."""

        def margin(x: np.ndarray) -> np.ndarray:
            margins = self.function(x)
            return np.min([np.max([margins[name] for name in cut], axis=0) for cut in self.cut_sets], axis=0)

        return Problem(margin, self.inputs, self.p)

    def solved_by(self, workflow: Callable, **options):
        model = uq.Model(lambda x: self.function(x), vectorized=True)
        with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
            below = dict.fromkeys(self.names, 0)
            return workflow(model, self.inputs, below=below, system=self.cut_sets, progress=False, **options)


def four_branches() -> System:
    def margins(x: np.ndarray) -> dict[str, np.ndarray]:
        along, across = (x[:, 0] + x[:, 1]) / 2**0.5, x[:, 0] - x[:, 1]
        bowl = 3 + across**2 / 10
        return {"a": bowl - along, "b": bowl + along, "c": 7 / 2**0.5 - across, "d": 7 / 2**0.5 + across}

    return System(margins, normals(2), [["a"], ["b"], ["c"], ["d"]], public()["FourBranch"].p)


def plastic_frame() -> System:
    """A portal frame 5 m high, with five plastic moments and two loads. Its margins are jointly normal."""
    means, sds = np.array([*[134.9] * 5, 50, 40]), np.array([*[13.49] * 5, 15, 12])
    work = {"sway": [1, 1, 0, 1, 1, -5, 0], "beam": [0, 1, 2, 1, 0, 0, -5], "combined": [1, 0, 2, 2, 1, -5, -5]}
    p = 0.0
    for count in (1, 2, 3):
        for rows in map(np.array, itertools.combinations(work.values(), count)):
            law = stats.multivariate_normal(rows @ means, rows * sds**2 @ rows.T, abseps=1e-10, seed=0)
            p -= (-1) ** count * law.cdf(np.zeros(count))
    inputs = numbered([uq.laws.normal(mean=mean, sd=sd) for mean, sd in zip(means, sds, strict=True)])
    return System(lambda x: {name: x @ row for name, row in work.items()}, inputs, [[name] for name in work], p)


def three_bars() -> System:
    """Any one of three lognormal bars can carry a Gumbel load."""
    strength, load = stats.lognorm(0.15, scale=100), stats.gumbel_r(45, 6)
    names = ["first", "second", "third"]
    return System(
        lambda x: {name: x[:, bar] - x[:, 3] for bar, name in enumerate(names)},
        numbered([strength] * 3 + [load]),
        [names],
        expectation(lambda t: strength.cdf(t) ** 3, load),
    )


def mixed_units() -> System:
    def margins(x: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "temperature": 1477 - 1100 * np.exp(0.05 * x[:, 0] + 0.06 * x[:, 1]),
            "oxidation": 0.17 - 0.06 * np.exp(0.4 * x[:, 2]),
            "pressure": 1e5 * (3 - x[:, 3] - x[:, 4]),
        }

    hot, oxidised = tail(np.log(1477 / 1100) / np.hypot(0.05, 0.06)), tail(np.log(0.17 / 0.06) / 0.4)
    p = either(hot, oxidised * tail(3 / 2**0.5))
    return System(margins, normals(5), [["temperature"], ["oxidation", "pressure"]], p)


def thin_shell() -> System:
    def margins(x: np.ndarray) -> dict[str, np.ndarray]:
        squares = (x**2).sum(axis=1)
        return {"inner": 36 - squares, "outer": squares - 37}

    return System(margins, normals(4), [["inner", "outer"]], stats.chi2.sf(36, 4) - stats.chi2.sf(37, 4))


def member_and_bolts() -> System:
    bolts = [f"bolt{index}" for index in range(1, 5)]

    def margins(x: np.ndarray) -> dict[str, np.ndarray]:
        of_bolts = 1000 * (stats.norm.isf(3e-4**0.25) - x[:, 1:].T)
        return {"member": stats.norm.isf(1e-4) - x[:, 0], **dict(zip(bolts, of_bolts, strict=True))}

    return System(margins, normals(5), [["member"], bolts], either(1e-4, 3e-4))


SYSTEMS = (four_branches, plastic_frame, three_bars, mixed_units, thin_shell, member_and_bolts)


def by_otuq(workflow: Callable, system: System, **options) -> trials.Trial:
    found = system.solved_by(workflow, **options)
    return trials.Trial(found.calls, found.probability, *found.interval, bool(found.warnings))


def raw_system_form(system: System) -> trials.Trial:
    """A run that OpenTURNS makes for one mode is counted once, though it asks again for each of the others."""
    points = set()
    vector = ot.RandomVector(system.inputs.distribution)

    def event(name: str) -> ot.ThresholdEvent:
        def margin(x: ot.Point) -> list[float]:
            points.add(tuple(x))
            return [system.function(np.array([x]))[name][0]]

        function = ot.PythonFunction(vector.getDimension(), 1, margin)
        return ot.ThresholdEvent(ot.CompositeRandomVector(function, vector), ot.LessOrEqual(), 0.0)

    events = {name: event(name) for name in system.names}
    union = ot.UnionEvent([ot.IntersectionEvent([events[name] for name in cut]) for cut in system.cut_sets])
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(system.inputs.distribution.getMean())
    algorithm = ot.SystemFORM(solver, union)
    try:
        algorithm.run()
    except (RuntimeError, TypeError, ValueError):
        return trials.Trial(len(points))
    return trials.Trial(len(points), algorithm.getResult().getEventProbability())


def scores_of(system: System) -> dict[str, trials.Score]:
    try:
        by_form = by_otuq(uq.form, system)
    except uq.ConvergenceError:
        by_form = trials.Trial(0)
    found = {
        "by output": [by_otuq(uq.failure_probability, system, cov=0.05, seed=seed) for seed in trials.SEEDS],
        "as min()": trials.score(
            lambda problem, seed: trials.automatic(problem, seed, cov=0.05), system.by_hand
        ).trials,
        "form": [by_form],
        "raw SystemFORM": [raw_system_form(system)],
        "raw subset": trials.score(trials.raw_subset, system.by_hand).trials,
    }
    return {name: trials.Score(each, system.p) for name, each in found.items()}


def systems() -> Iterator[Row]:
    scores = {make.__name__.replace("_", " "): scores_of(make()) for make in SYSTEMS}
    for title, by_method in scores.items():
        print(f"{title:18}" + "".join(f"{name}: {score.cell()}".ljust(32) for name, score in by_method.items()))
    for title, by_method in scores.items():
        yield Row(title, by_method["by output"].runs, "as min()", by_method["as min()"].runs, "runs", most_ratio=1)
    for name, flags in (("far off in silence", "silent"), ("intervals that miss", "missed")):
        ours, theirs = (
            100 * np.concatenate([getattr(by_method[method], flags) for by_method in scores.values()]).mean()
            for method in ("by output", "raw subset")
        )
        yield Row(f"systems: {name}", ours, "raw subset", theirs, "%")


GROUPS = (systems,)
