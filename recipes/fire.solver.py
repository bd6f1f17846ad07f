"""Stands for an expensive code: the heating of an insulated steel beam in a fire. It reads fire.inp."""

import math
from pathlib import Path

STEEL_CAPACITY = 7850 * 600  # J/m³/K
STEPS = 2000

deck = {key: float(value) for key, value in map(str.split, Path("fire.inp").read_text().splitlines())}
depth = deck["thickness"] / 1000
capacity = STEEL_CAPACITY + deck["density"] * deck["heat"] * depth * deck["section"] / 3
rate = 60 * deck["conductivity"] * deck["section"] / (depth * capacity)  # for each minute
steel, step = deck["ambient"], deck["duration"] / STEPS
for index in range(STEPS):
    gas = deck["fire"] + (deck["ambient"] - deck["fire"]) * math.exp(-(index + 0.5) * step / deck["growth"])
    steel = gas + (steel - gas) * math.exp(-rate * step)
print(f"steel temperature = {steel!r}")
