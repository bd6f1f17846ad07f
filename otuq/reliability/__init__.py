"""Probabilities of failure.

The *margin* is the limit-state function: failure, or *the event*, is a margin of 0 or less. A *failing* run shows the
event, whereas a *failed* run gave no output. *Plain* draws follow the inputs' own laws, with no weights. `u` is a point
of standard space, and `x` the same point in the inputs' units.
"""
