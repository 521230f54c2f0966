"""Values from a network, learned along training paths.

`learning.py` decides how many paths and passes the job is worth. `backward.py` then learns one
`network.py` for each stage, from the last to the first, by `descent.py` and then `polish.py`.
"""
