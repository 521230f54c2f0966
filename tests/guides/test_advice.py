"""What a guide asks of the audits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import musejax as mj
from musejax._engine.batch import Batch
from musejax._engine.random import Stream
from musejax._engine.rollout import Visit


@pytest.mark.slow
def test_an_actions_twin_does_not_hide_its_rival():
    """Actions 0 and 2 do nothing, and action 1 earns the state. So the choice turns at zero."""
    problem = mj.Control(
        0.0, lambda k, x, a, z: x / 2 + z, lambda k, x, a: x * (a == 1), 4, actions=3,
        noise=mj.Normal(),
    )  # fmt: skip
    guide = mj.fit_guide(problem, 0)

    @jax.jit
    def rivals(states):
        batch, k = Batch(problem), jnp.int32(2)
        x = batch.start(2)._replace(state=states)
        visit = Visit.at(batch, k, x, Stream.of(np.zeros(2, np.uint32)))
        advice = guide.advise(visit, batch.floor(k, x), 0, jnp.ones(2))
        return (
            advice.noted(guide.blank_notes(2), jnp.ones(2), jnp.ones(2, bool)).probe.opened().rival
        )

    assert rivals(np.array([-1.0, 1.0])).tolist() == [1, 0]
