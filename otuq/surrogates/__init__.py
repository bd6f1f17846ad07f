"""Cheap stand-ins for a model, fitted on its runs."""
