"""Gaussian processes: kernels, the search for their parameters, and the posterior of values and slopes."""
