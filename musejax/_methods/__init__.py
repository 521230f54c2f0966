"""The estimators, as rules for the engine's walks."""
