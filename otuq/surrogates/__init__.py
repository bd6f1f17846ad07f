"""Surrogates: polynomial chaos, kriging and regression, fitted on the runs of a model."""
