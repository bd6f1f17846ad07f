"""What tells one model from another: its code, and the values that this code reaches."""
