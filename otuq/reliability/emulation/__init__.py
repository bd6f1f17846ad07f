"""Active learning: a kriging of the margin stands in for the model, and chooses the runs that it needs."""
