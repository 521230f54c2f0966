"""Values from a network, learned along training paths."""
