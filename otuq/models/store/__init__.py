"""The SQLite store of runs, and the checks that its runs belong to the model."""
