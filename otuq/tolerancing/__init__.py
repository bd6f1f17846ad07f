"""Tolerance stacks: from a table of parts to the law of a characteristic."""
