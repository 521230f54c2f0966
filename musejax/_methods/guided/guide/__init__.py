"""The fitted rule and its controls."""
