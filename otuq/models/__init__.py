"""Models, and the runner that makes every run of them."""
