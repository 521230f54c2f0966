"""Payoffs, and `bermudan`, which joins one to a model as a `Problem`."""
