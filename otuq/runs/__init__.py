"""Tables of finished runs, and their files."""
