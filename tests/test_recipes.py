import itertools
import json
import math
import runpy
import shutil

import numpy as np
import pytest
from cases import FLOOD_MEAN, FLOOD_OVERFLOW, FLOOD_PEARSON, FLOOD_Q95, FLOOD_SD, ROOT, assert_covers
from scipy import stats
from sensitivity_cases import FLOOD_FIRST, FLOOD_TOTAL

import otuq as uq
from otuq.cli import main

pytestmark = pytest.mark.integration


def test_the_flood_study_matches_its_reference_values(tmp_path, capsys):
    assert main(["run", str(ROOT / "recipes/flood.toml"), "--report", str(tmp_path / "r.html"), "--json", "-"]) == 0
    spread, overflow, few_runs, bound, _, ranking, indices = steps = json.loads(capsys.readouterr().out)["steps"]
    # Each tolerance is four standard errors; the density of S is about 0.08 at its 95 % quantile.
    error = 4 / math.sqrt(spread["calls"])
    assert (spread["mean"], spread["sd"]) == pytest.approx((FLOOD_MEAN, FLOOD_SD), abs=error * FLOOD_SD)
    assert spread["quantiles"]["0.95"] == pytest.approx(FLOOD_Q95, abs=error * math.sqrt(0.95 * 0.05) / 0.08)
    assert overflow["probability"] == pytest.approx(
        FLOOD_OVERFLOW, abs=4 * math.sqrt(FLOOD_OVERFLOW / overflow["calls"])
    )
    assert few_runs["probability"] == pytest.approx(FLOOD_OVERFLOW, rel=4 * few_runs["cov"])
    assert few_runs["cov"] <= 0.1
    assert ranking["scc"] == pytest.approx(FLOOD_PEARSON, abs=error)
    assert indices["first"] == pytest.approx(FLOOD_FIRST, abs=0.005)
    assert indices["total"] == pytest.approx(FLOOD_TOTAL, abs=0.005)
    assert (bound["calls"], bound["ranks"]) == (90, [90])
    assert not any(step["warnings"] for step in steps)


def test_the_fission_gas_runs_match_their_reference_values():
    found = runpy.run_path(str(ROOT / "recipes/fission_gas.py"))
    summary, bound, ranking = found["summary"], found["bound"], found["ranking"]
    assert (summary.calls, summary.mean, summary.sd) == pytest.approx((225, 0.222868, 0.0673476), abs=5e-7)
    assert ranking.rcc == pytest.approx({"diff": 0.316858, "crack": 0.809413}, abs=5e-7)
    assert (bound.ranks, bound.upper, round(bound.confidence, 4)) == ((220,), 0.3251709, 0.9707)


def test_the_kriging_of_the_fission_gas_runs_predicts_the_others_as_it_claims():
    with pytest.warns(uq.UQWarning):
        found = runpy.run_path(str(ROOT / "recipes/fission_gas_kriging.py"))
    fit, errors, (x, y, is_kept) = found["fit"], found["errors"], (found[name] for name in ("x", "y", "is_kept"))
    terms = np.column_stack([np.ones(225), x])
    plane = y[~is_kept] - terms[~is_kept] @ np.linalg.lstsq(terms[is_kept], y[is_kept])[0]
    assert ((errors**2).mean(axis=0) < (plane**2).mean(axis=0)).all()
    assert np.median((1 - found["q2"]) / (1 - np.array(list(fit.q2.values())))) < 2
    for held in (np.abs(errors) <= 1.96 * found["sd"]).T:
        assert_covers(held, 0.95)


def flood_exceedance(height):
    """P(S ≥ height) in the recipe of sure bounds: Q in closed form, and Gauss's rule over the other three inputs."""

    def rule(law, *edges):
        nodes, weights = np.polynomial.legendre.leggauss(60)
        x = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in itertools.pairwise(edges)])
        return x, law.pdf(x) * np.concatenate([weights * width / 2 for width in np.diff(edges)])

    rules = (
        rule(stats.truncnorm(-15 / 8, np.inf, 30, 8), 15, 25, 80),
        rule(stats.triang(0.5, 49, 2), 49, 50, 51),
        rule(stats.triang(0.5, 54, 2), 54, 55, 56),
    )
    (Ks, Zv, Zm), weights = (np.ix_(*each) for each in zip(*rules, strict=True))
    flow, law = 300 * Ks * np.sqrt((Zm - Zv) / 5000) * (55.5 + height - Zv) ** (1 / 0.6), stats.gumbel_r(1013, 558)
    tail = (law.cdf(3000) - law.cdf(np.clip(flow, 500, 3000))) / (law.cdf(3000) - law.cdf(500))
    return np.sum(math.prod(weights) * tail)


@pytest.mark.slow
def test_the_sure_flood_bounds_enclose_a_quadrature():
    found = runpy.run_path(str(ROOT / "recipes/sure_flood_bounds.py"))
    first, overflow, rare = found["first"], found["overflow"], found["rare"]
    assert first.lower < overflow.lower < flood_exceedance(0) < overflow.upper < first.upper
    assert overflow.probability == pytest.approx(flood_exceedance(0), rel=0.1)
    assert flood_exceedance(rare.lower) > 1e-4 > flood_exceedance(rare.upper)


def test_the_wing_joint_matches_a_simulation_of_its_drawing(tmp_path, capsys):
    assert (
        main(["run", str(ROOT / "recipes/wing_joint.toml"), "--report", str(tmp_path / "r.html"), "--json", "-"]) == 0
    )
    (gap,) = json.loads(capsys.readouterr().out)["steps"]
    source, n = np.random.default_rng(0), 2_000_000

    def even(half):
        return source.uniform(-half, half, n)

    def bell(sd):
        return source.normal(0, sd, n)

    def cycle(half):
        return half * np.sin(even(np.pi))

    lug = 0.05 * source.beta(2, 4, n) - 2 * bell(0.005) - cycle(0.02)
    rib = (
        bell(0.03)
        + source.triangular(-0.1, -0.05, 0.2, n)
        + stats.truncnorm.rvs(-2, 2, 0, 0.05, n, random_state=source)
        + lug / 2
    )
    fuselage = even(0.45) + even(0.225) + even(0.075) + rib
    clevis = 0.0075 + bell(0.022) + (even(0.009) - 0.009 + 2 * bell(0.004) + cycle(0.015)) / 2
    wing = even(0.35) + even(0.125) + even(0.125) + cycle(0.08) + bell(0.04) + 4 * even(0.02) + clevis
    y = 1.5 + 0.1 * even(0.4) + fuselage - wing
    rejected = np.mean((y < 0.25) | (y > 2.7))
    assert (gap["nominal"], gap["warnings"]) == (pytest.approx(1.5), [])
    assert (gap["mean"], gap["sd"]) == pytest.approx((y.mean(), y.std()), abs=4 * y.std() / math.sqrt(n))
    assert gap["reject_rate"] == pytest.approx(rejected, abs=4 * math.sqrt(rejected / n))


@pytest.mark.skipif(not shutil.which("ngspice"), reason="it needs the circuit simulator ngspice")
def test_the_ringing_that_ngspice_computes_matches_its_closed_form(tmp_path, capsys):
    for path in (ROOT / "recipes").glob("ringing.*t*l"):
        shutil.copy(path, tmp_path)
    assert main(["run", str(tmp_path / "ringing.toml"), "--json", "-"]) == 0
    _, bound, indices, form = steps = json.loads(capsys.readouterr().out)["steps"]
    runs = uq.Store(tmp_path / "ringing.db").runs()
    damping = runs["R"] / 2 * np.sqrt(runs["C"] * 1e-9 / (runs["L"] * 1e-3))
    assert runs.y == pytest.approx(100 * np.exp(-np.pi * damping / np.sqrt(1 - damping**2)), rel=1e-5)
    # The logarithm of the damping is a sum of three normal terms, and the overshoot falls as it rises.
    powers, variances = np.array([1, -0.5, 0.5]), np.log1p(np.array([0.05, 0.07, 0.05]) ** 2)
    centre, shares = math.log(0.4) - powers @ variances / 2, powers**2 * variances
    critical = -math.log(0.35) / math.hypot(math.pi, math.log(0.35))
    assert form["beta"] == pytest.approx((centre - math.log(critical)) / math.sqrt(shares.sum()), abs=1e-3)
    assert list(indices["total"].values()) == pytest.approx(shares / shares.sum(), abs=0.005)
    assert (bound["calls"], bound["new_calls"]) == (59, 0)
    assert not any(step["warnings"] for step in steps)


def steps_of(name, capsys, status=0):
    """Copy a recipe into the current folder, and run it there."""
    assert main(["example", name]) == 0
    capsys.readouterr()
    assert main(["run", f"{name}.toml", "--json", "-"]) == status
    return json.loads(capsys.readouterr().out)["steps"]


def test_the_hot_rod_is_bounded_by_its_fourth_worst_run_with_crashes_as_the_worst(here, capsys):
    assert main(["example", "hot_rod"]) == 0
    with (here / "hot_rod.toml").open("a", encoding="utf-8") as study:
        study.write('save_runs = "runs.csv"\n')
    assert main(["run", "hot_rod.toml", "--json", "study.json"]) == 0
    (bound,) = json.loads((here / "study.json").read_text(encoding="utf-8"))["steps"]
    power, gap, film = uq.read_runs("runs.csv", "PCT").x.T
    peaks = np.sort(np.where(power > 1.05, np.inf, 560 + power * (310 / film + 190 / gap)))
    assert (len(peaks), bound["upper"]) == (153, pytest.approx(peaks[-4]))


def test_the_cantilever_matches_a_quadrature(here, capsys):
    curved, sampled = steps = steps_of("cantilever", capsys)
    # The stiffness E I is lognormal, and given it the load's tail is known.
    variances = np.log1p(np.array([10 / 210, 4 / 60]) ** 2)
    scores, weights = np.polynomial.hermite_e.hermegauss(60)
    stiffness = 210e9 * 6e-5 * np.exp(scores * math.sqrt(variances.sum()) - variances.sum() / 2)
    scale = 3e3 * math.sqrt(6) / math.pi
    tails = stats.gumbel_r.sf(0.04 * 3 * stiffness / 27, 20e3 - np.euler_gamma * scale, scale)
    truth = weights @ tails / weights.sum()
    assert curved["probability"] == pytest.approx(truth, rel=0.01)
    assert sampled["probability"] == pytest.approx(truth, rel=4 * sampled["cov"])
    assert not any(step["warnings"] for step in steps)


def test_the_weighing_gives_the_figures_of_jcgm_101(here, capsys):
    formula, sampled = steps_of("weighing", capsys)
    assert formula["sd"] == pytest.approx(0.0539, abs=5e-5)
    assert "too curved" in formula["warnings"][0]
    assert sampled["sd"] == pytest.approx(0.0755, abs=3e-4)


def test_the_study_by_hand_goes_as_its_comment_says(here, capsys):
    assert steps_of("by_hand", capsys, status=3)[0]["waiting"]
    header, *rows = (here / "requests.csv").read_text(encoding="utf-8").splitlines()
    _, cure, time, *_ = np.loadtxt(rows, delimiter=",").T
    strengths = 20 + 0.1 * cure + 0.001 * (cure - 140) * (time - 40)
    (here / "requests.csv").write_text("\n".join(map("{},{}".format, [header, *rows], ["strength", *strengths])))
    assert main(["tell", "by_hand.toml", "requests.csv"]) == 0
    effects = steps_of("by_hand", capsys)[0]["effects"]
    assert effects == pytest.approx({"cure": 2, "time": 0, "layer": 0, "rough": 0, "cure*time": 0.4})


def test_other_laws_are_answered_from_one_store_with_few_new_runs(here):
    assert main(["example", "other_laws"]) == 0
    found = runpy.run_path("other_laws.py")
    first, *later = results = list(found["results"].values())
    laws = [found["correlated"], uq.Inputs(found["uniforms"]), uq.Inputs(found["histograms"])]
    for result, inputs in zip(results, laws, strict=True):
        power, friction, convection, film = inputs.sample(result.n, seed=1).T
        events = np.sum(560 + power * friction**0.15 * (335 / film + 90 / convection) >= 1477)
        assert (result.events, result.undecided) == (events, 0)
    assert sum(result.new_calls for result in later) < first.new_calls / 2
    assert later[-1].interval[1] < first.interval[0] / 5
    assert not any(result.new_calls for result in runpy.run_path("other_laws.py")["results"].values())


def steel_temperature(fire, duration, thickness, conductivity, density, heat, section, ambient, growth):
    """The closed form of what the solver of the fire recipe integrates."""
    capacity = 7850 * 600 + density * heat * thickness / 1000 * section / 3
    lag = thickness / 1000 * capacity / (60 * conductivity * section)
    left = (lag * np.exp(-duration / lag) - growth * np.exp(-duration / growth)) / (lag - growth)
    return fire - (fire - ambient) * left


@pytest.mark.slow
def test_the_fire_goes_from_screening_to_a_report_on_one_store(here):
    assert main(["example", "fire"]) == 0
    found = runpy.run_path("fire.py")
    bounds, runs = found["bounds"], uq.Store("fire.db").runs()
    assert runs.y == pytest.approx(steel_temperature(*runs.x.T), rel=1e-6)
    assert len(runs) == found["model"].calls == found["screening"].calls + found["settled"].calls <= 450
    assert found["cautious"].constants == {"density": 290, "heat": 1150, "section": 202, "ambient": 23, "growth": 4.7}
    assert bounds.directions == {"fire": 1, "duration": 1, "thickness": -1, "conductivity": 1}
    full, cautious = (
        np.mean(steel_temperature(*found[name].sample(2**18, "sobol", seed=0).T) >= 550)
        for name in ("inputs", "cautious")
    )
    assert full < cautious < bounds.upper
    assert bounds.lower < cautious
    settled = found["settled"]
    events = np.sum(steel_temperature(*found["inputs"].sample(settled.n, seed=1).T) >= 550)
    assert settled.events <= events <= settled.events + settled.undecided
    assert settled.interval[1] < bounds.upper / 2
    assert len(settled.directions) == 9
    assert bounds.answer().replace(" %", "\u00a0%") in (here / "fire.html").read_text(encoding="utf-8")


def test_the_shaft_has_the_probabilities_of_its_three_criteria(tmp_path, capsys):
    assert main(["run", str(ROOT / "recipes/shaft.toml"), "--report", str(tmp_path / "r.html"), "--json", "-"]) == 0
    steps = json.loads(capsys.readouterr().out)["steps"]
    # The code again, on arrays, and its laws in SciPy.
    n, source = 3_000_000, np.random.default_rng(0)
    F, fy = (
        source.lognormal(np.log(m / np.hypot(1, s / m)), np.log1p((s / m) ** 2) ** 0.5, n)
        for m, s in [(2500, 400), (165, 14)]
    )
    scale = 90 * 6**0.5 / np.pi
    T, d = source.gumbel(900 - np.euler_gamma * scale, scale, n), source.normal(0.05, 0.0004, n)
    fails = {
        "usage": 1.25 * np.hypot(8 * F, 3**0.5 * 16 * T) / (np.pi * d**3) >= 1e6 * fy,
        "twist": np.degrees(32 * T / (81e9 * np.pi * d**4)) >= 1.8,
        "speed": 30 / np.pi * np.sqrt(0.75 * 210e9 * np.pi * d**4 / source.normal(40, 3, n)) <= 2300,
    }
    for step in steps:
        assert not step["warnings"]
        assert step["probability"] == pytest.approx(np.any(list(fails.values()), axis=0).mean(), rel=0.2)
        for name, each in fails.items():
            assert step["modes"][name]["probability"] == pytest.approx(each.mean(), rel=0.1 + 4 / each.sum() ** 0.5)


def test_the_roof_anchor_holds_the_probability_under_the_laws_that_made_its_table(tmp_path, capsys):
    study = str(ROOT / "recipes/roof_anchor.toml")
    assert main(["run", study, "--report", str(tmp_path / "r.html"), "--json", "-"]) == 0
    fit, failure = json.loads(capsys.readouterr().out)["steps"]
    wind = stats.genextreme(-0.05, 24, 3).rvs(10**6, random_state=0)
    shape = uq.as_law(uq.laws.lognormal(mean=1.1, cov=0.12)).rvs(10**6, seed=0)
    truth = stats.weibull_min(9, scale=51).cdf(0.015 * wind**2 * shape).mean()
    assert failure["data_interval"][0] < truth < failure["data_interval"][1] < 0.02
    assert (fit["counts"], fit["censored"]["strength"]) == ({"wind": 30, "strength": 60}, 15)


@pytest.mark.slow
def test_the_oxide_in_service_is_that_of_a_least_squares_fit(tmp_path, capsys):
    from scipy import optimize

    def thickness(conditions, k, E, n):
        return k * np.exp(-E / 8.314e-3 * (1 / (conditions[0] + 273) - 1 / 823)) * (conditions[1] / 100) ** n

    assert main(["run", str(ROOT / "recipes/oxide.toml"), "--report", str(tmp_path / "r.html"), "--json", "-"]) == 0
    posterior, service = json.loads(capsys.readouterr().out)["steps"]
    *conditions, values = np.loadtxt(ROOT / "recipes/oxide.csv", delimiter=",", skiprows=2, encoding="utf-8").T
    best, covariance = optimize.curve_fit(thickness, conditions, values, [2, 100, 0.5])
    assert (list(posterior["mean"].values()) - best) / np.sqrt(covariance.diagonal()) == pytest.approx(0, abs=0.2)
    source = np.random.default_rng(0)
    # With the noise estimated from 12 tests, the posterior is nearly Student's law with 9 degrees of freedom.
    draws = stats.multivariate_t(best, covariance, df=9).rvs(10**5, random_state=source)
    expected = thickness([source.normal(520, 4, 10**5), 8760], *draws.T)
    assert (service["mean"], service["sd"]) == pytest.approx((expected.mean(), expected.std()), abs=0.04)
