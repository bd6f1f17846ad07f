"""Programs as models: decks, processes and outputs."""
