"""Laws that are computed rather than sampled: sums, products and functions of independent variables."""
