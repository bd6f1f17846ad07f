"""Programs that read a deck and write their results, as models."""
