"""The law of a function of one variable."""
