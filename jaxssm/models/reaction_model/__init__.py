"""`ReactionModel`: a reaction network, its start, its events and its observations."""
