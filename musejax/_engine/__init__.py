"""The walks: pure JAX over tiles of nodes, with the lane axis last in every array.

`tree.py` walks plain MUSE's trees, and `audits.py` the guided method's paths and audits. Every path
that runs forward, for any purpose, takes the one loop of `rollout.py`.

A CPU and an accelerator run the same code. What differs is data, in `_base/hardware.py`:

| | CPU | Accelerator |
|---|---|---|
| A rollout | ends when its paths have | takes a known number of stages, with no choice on data |
| Sums over siblings | a scatter, in lane order | a running sum in each family, in a fixed order |
| A network's products in draws | full precision | float16, which the proof allows |
| Other products, a user's too | full precision | full precision, not TF32 |

No sum depends on the order in which threads arrive, so a key gives the same bits twice.
"""
