"""How much does the answer owe to the laws that were chosen, and what does it cost to try others?

Experts give a range and a nominal value for four multipliers of a cladding's peak temperature. The figures are
invented, and the formula stands for a transient code. The BEMUSE and GRNC studies, in Baccou's course, found that the
choice of the laws and of their dependence decides the result. Runs tell only about the code, so one store serves all.
"""

import otuq as uq

ranges = {"power": (0.94, 1, 1.06), "friction": (0.8, 1, 1.9), "convection": (0.5, 1, 2), "film": (0.4, 1, 2.5)}
directions = {"power": +1, "friction": +1, "convection": -1, "film": -1}
model = uq.Model({"PCT": "560 + power * friction^0.15 * (335 / film + 90 / convection)"}, store="other_laws.db")

histograms = {name: uq.laws.from_knowledge(low=a, nominal=b, high=c) for name, (a, b, c) in ranges.items()}
uniforms = {name: uq.laws.uniform(low=a, high=c) for name, (a, _, c) in ranges.items()}
correlated = uq.Inputs(uniforms, rank_correlation={("convection", "film"): 0.7})
options = {"above": 1477, "directions": directions, "seed": 1}

# Start with the most pessimistic choice: its runs reach where the others need them.
first = uq.monotone_monte_carlo(model, correlated, n=10_000, **options)
results = {"uniform laws, and correlated heat transfers": first}
for title, laws, n in [("independent uniform laws", uniforms, 2000), ("nominal values as medians", histograms, 50_000)]:
    # The first study has audited the directions, over the same ranges.
    known = model.store.runs()
    results[title] = uq.monotone_monte_carlo(model, uq.Inputs(laws), n=n, runs=known, audit=0, **options)

for title, result in results.items():
    print(f"With {title}, for {result.new_calls} new runs:\n{result.answer()}\n")
