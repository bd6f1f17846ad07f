"""Monotonicity indicators by conditional simulation (Bect and others, 2014), and the runs that refine them."""
