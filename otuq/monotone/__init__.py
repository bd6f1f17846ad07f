"""Sure bounds for a model that is monotone in each input, and indicators of whether it is.

The inputs and the output are *oriented*: their signs are changed so that the output rises with every input, and the
event is a low output. A *failing* run, one in the event, then *settles* the orthant below it, which it dominates, and a
safe run the orthant above it. The rest is *undecided*: the non-dominated set of Bousquet (2012). A *failed* run gave no
output, and settles nothing. `u` is a point of the cube of oriented CDF values, and `z` its normal scores.
"""
