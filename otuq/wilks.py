"""Wilks' method: bounds on an output from a few dozen independent runs, whatever the model and the number of inputs.

The confidence holds for a number of runs fixed beforehand. Adding runs until a bound passes a criterion voids it.
"""

from otuq.propagation.wilks import bound, bracket, confidence, rank, size, study

__all__ = ["bound", "bracket", "confidence", "rank", "size", "study"]
