"""What can 450 runs of an expensive code guarantee?

This screens, fits, finds the directions, bounds and reports. An insulated steel beam fails if a fire heats it to
550 °C. The figures are invented, and fire.solver.py stands for the code. Every run goes to fire.db as it ends: stop
this script at any time, and it resumes. A second pass makes no run.
"""

import sys

import otuq as uq

inputs = uq.Inputs(
    {
        "fire": uq.laws.normal(mean=850, sd=70, low=600, high=1100),
        "duration": uq.laws.lognormal(mean=35, sd=8, low=15, high=90),
        "thickness": uq.laws.normal(mean=22, sd=2.5, low=14, high=30),
        "conductivity": uq.laws.uniform(low=0.09, high=0.15),
        "density": uq.laws.uniform(low=290, high=310),
        "heat": uq.laws.uniform(low=1150, high=1250),
        "section": uq.laws.uniform(low=198, high=202),
        "ambient": uq.laws.uniform(low=17, high=23),
        "growth": uq.laws.uniform(low=4.7, high=5.3),
    },
    units={"fire": "°C", "duration": "min", "thickness": "mm", "conductivity": "W/m/K", "density": "kg/m³"}
    | {"heat": "J/kg/K", "section": "1/m", "ambient": "°C", "growth": "min"},
)
code = uq.ExternalCode([sys.executable, "fire.solver.py"], ["fire.inp.tpl"], {"T": r"temperature = (\S+)"}, timeout=60)
model = uq.Model(code, workers=2, store="fire.db", units={"T": "°C"})

# 1. Screen. A negligible input is fixed at its hotter end, which keeps the upper bound on the safe side.
screening = uq.morris(model, inputs, trajectories=6, seed=1)
minor = [name for name, group in screening.groups.items() if group == "negligible"]
if both_ways := [name for name in minor if abs(screening.mu[name]) < 0.999 * screening.mu_star[name]]:
    sys.exit(f"{both_ways} act both ways, so neither end is the cautious one.")
cautious = inputs.fix(**{name: inputs.laws[name].support()[screening.mu[name] > 0] for name in minor})

# 2. Fit, on ten runs for each input that is left.
runs = uq.simulate(model, cautious, n=10 * len(cautious.random_names), design="lhs", seed=1)
fit = uq.chaos(runs, cautious)

# 3. The same runs tell which way each input acts. Up to ten more go where a sign is in doubt.
signs = uq.refine_monotonicity(model, cautious, runs=runs, budget=len(runs) + 10, batch=2, seed=1)

# 4. Bound, going on from them. The fit plays no part in this; each new run tests the directions too.
bounds = uq.monotone_bounds(model, cautious, above=550, directions=signs, runs=signs.runs, budget=200, batch=2, seed=1)

# 5. Free the minor inputs again, each with the direction that the screening found. The runs so far stay valid.
directions = bounds.directions | {name: 1 if screening.mu[name] > 0 else -1 for name in minor}
settled = uq.monotone_monte_carlo(
    model, inputs, above=550, directions=directions, runs=bounds.runs, budget=350, batch=2, seed=1
)

results = {
    "Which inputs can be fixed": screening,
    "A fit of the code, with those fixed": fit,
    "What drives the temperature": fit.sobol(),
    "Which way each input acts": signs,
    "Probability of failure, with the minor inputs at their worst": bounds,
    "Probability of failure, with all nine inputs": settled,
}
page = uq.report("fire.html", results, title="A steel beam in a fire", inputs=inputs, model=model)
print(*(f"{title}: {result.answer()}" for title, result in results.items()), sep="\n\n")
print(f"\nThe report is {page}. The store holds {len(model.store)} runs, of which {model.calls} are new.")
