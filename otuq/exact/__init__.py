"""Laws that are computed rather than sampled: transforms, products, sums and tolerance stacks."""
