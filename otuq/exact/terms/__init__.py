"""The terms of a sum, in columns by family."""
