"""Runs in other threads, processes and machines."""
