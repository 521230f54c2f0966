"""Values in a table or on a grid, by backward induction.

`design.py` settles the shape from trial steps (`survey.py`, `rare.py`), and `induction.py` fills
it. `grid.py` reads it, with `modes.py` for the numbers that take few values. `lattices.py` places
the points of a step's quadrature.
"""
