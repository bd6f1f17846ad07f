"""What tells one model from another in memory: its code and the values that it reaches."""
