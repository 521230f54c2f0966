"""Derivatives of a value, for `greeks`, `sensitivity` and `jax.grad` of `price`.

An *input* is a way to move a problem. Its slope is a difference of unbiased draws on shared noise,
under a guide that moves with it. That serves any problem, and sees jumps. Two limits of a
difference take its place where they exist and do better.

| Route | Serves | Bias | Runs |
|---|---|---|---|
| `differences.py` | any input | by its step, and measured | 2 or 4 an input |
| `weights.py` | the spots and today's date, where the first step has a score | none | 1 for all |
| `paths.py` | first derivatives under a network, or in `jax.grad` | by the rule | 1 for all |

`plan.py` picks each figure's route, `task.py` hands the draws to the driver, and `report.py` reads
them. `greeks` and `sensitivity` differ only in their inputs. `price` is traced and cannot try
steps, so it has the two limits alone.
"""
