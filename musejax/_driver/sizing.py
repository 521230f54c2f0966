"""How many draws make a block."""

import math

import numpy as np

from musejax._base.hardware import hardware
from musejax._engine.batch import whole_families
from musejax._engine.tiles import parts_of, whole_runs
from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._problem.problem import Problem, width

# A node costs about as much as this many numbers of state, on top of its own.
_OVERHEAD = 4
# Guided audits are rare, and run in full parts only if a block has many paths to gather them from.
# Long paths take fewer parts, so that a block still ends soon.
_GUIDED_PARTS, _FEWEST_PARTS, _PART_STAGES = 32, 4, 2**8 * 3
_DEAR = 4


def block_size(problem: Problem, method: Method) -> int:
    """About a power of two. It depends on shapes, the method's cost and the hardware alone.

    The same draws then come out for any `n`, `tol` and number of devices, and another spot, strike
    or starting stage compiles nothing.
    """
    nodes = method.expected_nodes(problem._replace(start=np.zeros((), np.int32)))
    draws = hardware().block_numbers / (width(problem) + _OVERHEAD) / nodes
    draws = min(draws, hardware().block_draws)
    if not isinstance(method, Guided):
        return whole_families(problem, _power_of_two(draws))
    parts = np.clip(_PART_STAGES // problem._horizon.usual_length, _FEWEST_PARTS, _GUIDED_PARTS)
    lanes = method.lanes(problem)
    draws = max(draws, parts * (lanes // parts_of(problem, lanes)))
    # A lattice takes many steps at each node.
    is_dear = method.guide and getattr(method.guide.values.basis, "lattice", None)
    return whole_runs(problem, _power_of_two(max(draws / (_DEAR if is_dear else 1), lanes)))


def _power_of_two(draws: float) -> int:
    return 2 ** round(math.log2(max(draws, 1)))
