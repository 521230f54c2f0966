"""Guides: a stopping rule, control variates and audit probabilities, fitted before any draw.

The estimator is unbiased for every guide, so a mistake here costs variance or time, and never bias.
No path of a fit enters the estimate. `fit.py` takes these steps:

1. `exploration.py` follows drifted paths, to find the states and how far away the rewards are.
2. A family of guides (`family.py`) fits the continuation values: a table or a grid if the state is
   small (`grid/`), and otherwise a network (`network/`).
3. `pilot.py` chooses the importance sampling, and measures the values' error near the boundary.
4. `plan.py` turns that error into the number and the size of the audits.

`guide.py` is the result, and advises the estimator at each node. `origin.py` tells whether a guide
has met another problem, and `refit.py` then fits it again. The tuned numbers are in `tuning.py`.
"""
