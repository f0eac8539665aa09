"""Whether a player can gain: a proof by convexity where there is one, and otherwise a search."""
