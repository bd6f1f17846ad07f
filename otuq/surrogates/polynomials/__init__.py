"""The parts of a polynomial chaos: families, bases, truncations, and the ways to its coefficients."""
