"""Tolerance stacks: from a table of parts, or from a kinematic model, to the law of a characteristic."""
