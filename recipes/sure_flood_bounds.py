"""What probability of overflow can 400 runs guarantee, and what dyke is surely high enough?

S is the height of the yearly flood above the crest of the dyke, in the river of Iooss and Lemaître (2015), with four
uncertain inputs. Physics gives the directions: more water, a rougher bed, a higher bed or a gentler slope all raise the
river. Nothing else is assumed of the code.
"""

import otuq as uq

inputs = uq.Inputs(
    {
        "Q": uq.laws.gumbel(mode=1013, scale=558, low=500, high=3000),
        "Ks": uq.laws.normal(mean=30, sd=8, low=15),
        "Zv": uq.laws.triangular(low=49, mode=50, high=51),
        "Zm": uq.laws.triangular(low=54, mode=55, high=56),
        "crest": 55.5,
    },
    units={"Q": "m³/s", "Zv": "m", "Zm": "m", "crest": "m"},
)
directions = {"Q": +1, "Ks": -1, "Zv": +1, "Zm": -1}
river = uq.Model("Zv + (Q / (300 * Ks * sqrt((Zm - Zv) / 5000)))^0.6 - crest", output_names=["S"], units={"S": "m"})

# A first look. In each call, about a tenth of the runs test the directions.
first = uq.monotone_bounds(river, inputs, above=0, directions=directions, budget=100, seed=1)
# The budget counts the runs given, so this makes 300 more.
overflow = uq.monotone_bounds(river, inputs, above=0, directions=directions, runs=first.runs, budget=400, seed=1)
# The flood that comes once in 10,000 years, from 200 more.
rare = uq.monotone_quantile(river, inputs, level=0.9999, directions=directions, runs=overflow.runs, budget=600, seed=1)

print(first.answer(), overflow, rare, sep="\n\n")
print(f"\nThe river overflows at most once in {int(1 / overflow.upper):,} years, on average.")
