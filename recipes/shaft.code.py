"""A steel shaft between two bearings, with a pulley at its middle."""

import math

LENGTH = 1.0  # m
YOUNG, SHEAR = 210e9, 81e9  # Pa
NOTCH = 1.25  # the stress concentration at the keyway


def shaft(T, F, d, fy, m):
    diameter = d / 1000
    inertia = math.pi * diameter**4 / 64
    bending, torsion = F * LENGTH / 4 * diameter / 2 / inertia, T * diameter / 4 / inertia
    stiffness = 48 * YOUNG * inertia / LENGTH**3
    return {
        "usage": NOTCH * math.sqrt(bending**2 + 3 * torsion**2) / (fy * 1e6),
        "twist": math.degrees(T * LENGTH / (SHEAR * 2 * inertia)),
        "speed": 30 / math.pi * math.sqrt(stiffness / m),
    }
