"""Which inputs matter: one file for each method, and three that they share."""
