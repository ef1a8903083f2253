"""Who is where, when? State probabilities over time."""
