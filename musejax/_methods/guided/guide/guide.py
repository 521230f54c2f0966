"""A frozen guide, and what it advises at a tile of nodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.pytree import Frozen, PyTree
from musejax._engine.batch import Batch, real_scalar
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.stack import at
from musejax._methods.guided.guide.basis import Basis
from musejax._methods.guided.guide.summary import summarise
from musejax._problem import call_user

_SLOPES = slice(3, None)  # among the rows of `Guide.coefficients`


class Regression(NamedTuple):
    """One stage of a `Guide`."""

    basis: Basis
    coefficients: Array
    least_spread: Array
    least_value: Array


class Audits(NamedTuple):
    """How often to audit, and with how many children.

    `rate`, `far` and `budget` go by the number of audits above a path; last entries hold beyond.
    """

    children: Array  # () M: an audit of level N has M * 2^N children
    rate: Array  # the chance of an audit on the exercise boundary
    budget: Array  # bounds the sum of those chances along a path
    far: Array  # the share of the rate that is kept however far from the boundary
    error: Array  # (stages,) of the estimated continuation value near the boundary
    trust_own: Array  # () whether the user's continuation is the better estimate


BY_STAGE = Regression._fields[1:]


class Advice(NamedTuple):
    """For each lane."""

    stops: jax.Array
    continuation: jax.Array  # the rule's, which decides `stops`
    fitted: jax.Array  # the regression's; the same unless the user gave a continuation
    spread: jax.Array  # the standard deviation of one child's draw
    leverage: jax.Array  # the regression's standard error here, as a multiple of the usual
    above_least: jax.Array  # whether the reward is above the least that going on seemed to give
    slopes: jax.Array  # (controls, lanes) the coefficients of the next step's controls


class Guide(Frozen):
    """What `fit_guide` returns and `Guided(guide=...)` takes. Its fields are not public."""

    basis: Basis  # stacked by stage, 0..horizon - 1, as the next three are
    coefficients: Array  # (stages, rows, functions): continuation, spread, leverage, slopes
    least_spread: Array
    least_value: Array  # of going on, to judge by the lowest later rewards on the training paths
    audits: Audits
    start: Array  # the first stage that was fitted
    features: Callable[..., Any] | None
    own_continuation: Callable[..., Any] | None

    def __init__(self, **fields: Any) -> None:
        unplanned = {"audits": None, "features": None, "own_continuation": None}
        self._set(**unplanned | fields)

    def __repr__(self) -> str:
        return f"Guide(stages={jnp.shape(self.coefficients)[-3]})"

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The fitted numbers by name. Stored runs hold these, so the names must not change."""
        own = {name: getattr(self, name) for name in (*BY_STAGE, "start")}
        named = self.basis._asdict() | self.audits._asdict() | own
        return {name: np.asarray(value) for name, value in named.items()}

    @classmethod
    def from_arrays(
        cls, arrays: dict[str, np.ndarray], features: Any, continuation: Any
    ) -> "Guide":
        basis = Basis(*(arrays[name] for name in Basis._fields))
        audits = Audits(*(arrays[name] for name in Audits._fields))
        fitted = {name: arrays[name] for name in (*BY_STAGE, "start")}
        return cls(
            basis=basis, audits=audits, features=features, own_continuation=continuation, **fitted
        )

    def _without_controls_after(self, stage: int) -> "Guide":
        """The same guide, with no control on the step that leaves this stage."""
        coefficients = np.array(self.coefficients)
        coefficients[stage, _SLOPES] = 0
        return self._replace(coefficients=coefficients)

    def advise(self, batch: Batch, k: jax.Array, x: PyTree, reward: jax.Array) -> Advice:
        basis = at(self.basis, k)
        coefficients, least_spread, least = at([getattr(self, name) for name in BY_STAGE], k)

        def standardised() -> jax.Array:
            inputs = inputs_of(k, reward, *summarise(batch, self.features, k, x))
            if len(inputs) != basis.centre.size:
                raise ValueError(MISMATCH)
            return basis.standardised(inputs)

        scaled = materialise(standardised, k)
        outputs = materialise(lambda: basis.combine(coefficients, scaled), k)
        fitted = outputs[0] + basis.reward_beyond(_counted(k, reward))
        continuation = fitted = jnp.maximum(fitted, least)
        if self.own_continuation is not None:
            continuation = own_continuation(self.own_continuation, k, x)
        stops = stops_at(reward, continuation, batch.problem.min_reward)
        spread, leverage = jnp.maximum(outputs[1], least_spread), jnp.maximum(outputs[2], 1)
        return Advice(
            stops=stops,
            continuation=continuation,
            fitted=fitted,
            spread=spread,
            leverage=leverage,
            above_least=reward > least,
            slopes=outputs[_SLOPES],
        )


MISMATCH = "guide was fitted to a problem of another shape: call fit_guide on this problem"


def inputs_of(k: Any, reward: Any, factors: Any, linear: Any) -> Any:
    """The regression's inputs (inputs, lanes), on the host or on a device."""
    xp = np if isinstance(reward, np.ndarray) else jnp
    return xp.concatenate([factors, _counted(k, reward)[None], linear])


def _counted(k: Any, reward: Any) -> Any:
    """Stage 0 has no reward, whatever the user's function returns there."""
    xp = np if isinstance(reward, np.ndarray) else jnp
    return xp.where((k == 0) | xp.isnan(reward), 0, reward)


def own_continuation(function: Callable[..., Any], k: jax.Array, x: PyTree) -> jax.Array:
    def one(x: PyTree) -> jax.Array:
        return real_scalar("continuation", call_user("continuation", function, k, x))

    return lanewise(one, x)


def stops_at(reward: Any, continuation: Any, floor: Any) -> Any:
    """The guide's rule. At the floor of all rewards, going on cannot be worse."""
    return (reward > continuation) & above_floor(reward, floor)


def above_floor(reward: Any, floor: Any) -> Any:
    return True if floor is None else reward > floor
