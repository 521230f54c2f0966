"""Plain and guided MUSE: all that the mean rests on. docs/theory.md has the proof.

| File | Holds |
|---|---|
| `plain.py`, `guided.py` | the two estimators |
| `levels.py` | the random level that plain MUSE draws |
| `audit.py` | the rounds of a guided audit |
| `advice.py` | what a guide may choose, and the checks that it chose nothing else |
| `controls.py`, `quadrature.py` | every control variate, each with its exact mean |
| `drift.py` | importance sampling |
| `keys.py` | which random numbers serve what |

Nothing here is tuned, and nothing here knows how a guide is fitted. The engine steps the paths and
adds up each family's terms, and `_problem/` says what a node offers.
"""
