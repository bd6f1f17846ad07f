"""What tells one model from another: its code and values in memory, the files that it reads, and those near it."""
