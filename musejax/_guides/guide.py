"""A frozen guide, and what it advises at a tile of nodes."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base import files
from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import PyTree, Record, static
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.stack import at
from musejax._guides.controls import Move
from musejax._guides.drift import Mixture
from musejax._guides.ending import Edges, Ending
from musejax._guides.grid.grid import Grid
from musejax._guides.grid.modes import Modes
from musejax._guides.network.network import Network
from musejax._guides.network.scales import Scales
from musejax._guides.origin import Origin
from musejax._guides.outlook import Lens, Shape, vector
from musejax._problem.problem import Problem

_FIRST_SLOPE = 3  # among the rows of `Values.coefficients`


class Values(NamedTuple):
    """What was fitted at one stage, or stacked by stage 0..horizon - 1."""

    basis: Network | Grid
    coefficients: Array  # (rows, functions): continuation, spread, leverage, slopes
    least_spread: Array
    # Of going on, to judge by the lowest and the highest later rewards that the fit saw.
    least_value: Array
    most_value: Array


class Audits(NamedTuple):
    """How often to audit, and with how many children.

    `r`, `rate`, `far` and `budget` go by the audits above a path. Last entries hold beyond.
    """

    children: Array  # () M: an audit of level N has M * 2^N children
    r: Array  # of its level's law
    rate: Array  # a node's chance of an audit, for each unit of its weight
    budget: Array  # bounds the sum of those chances along a path
    far: Array  # the weight that a node keeps however far it is from the boundary
    error: Array  # (stages,) of the continuation value near the boundary, where the pilot saw one
    trust_own: Array  # () whether the user's continuation is the better estimate

    def at(self, depth: Any) -> "Audits":
        """With the entries for this many audits above."""
        rows = {name: getattr(self, name) for name in ("r", "rate", "budget", "far")}
        return self._replace(
            **{name: jnp.asarray(x)[jnp.minimum(depth, len(x) - 1)] for name, x in rows.items()}
        )


class Advice(NamedTuple):
    """For each lane."""

    stops: jax.Array
    continuation: jax.Array  # the rule's, which decides `stops`
    fitted: jax.Array  # the guide's own; the same unless the user gave a continuation
    may_stop: jax.Array  # False where a floor proves that going on is right
    spread: jax.Array  # the standard deviation of one child's draw
    leverage: jax.Array  # the fit's error here, as a multiple of the usual
    contested: jax.Array  # whether the reward lies among the later rewards that the fit saw
    gradients: jax.Array  # for the next step's `move`
    control: Callable[[Move], Any]  # of that move


class Guide(Record):
    """What `fit_guide` returns and `Guided(guide=...)` takes. Its fields are not public."""

    values: Values
    audits: Audits
    mixture: Mixture
    start: Array  # the first stage that was fitted
    lens: Lens
    own_continuation: Callable[..., Any] | None
    origin: Origin | None  # None if the guide never leaves the call that fitted it
    shape: Shape = static()
    coarser: tuple["Guide", ...] = ()  # those of an American option's other grids

    def __repr__(self) -> str:
        return f"Guide(stages={self.stages})"

    @property
    def stages(self) -> int:
        return jnp.shape(self.values.coefficients)[-3]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the guide to a file that `load_guide` reads. Only another guide is replaced."""
        file = files.SealedFile("path", path, files.GUIDE)
        given = {"features": self.lens.features, "continuation": self.own_continuation}
        functions = [name for name, function in given.items() if function is not None]
        file.replace({"functions": functions, "arrays": files.encoded(self.to_arrays())})

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The fitted numbers by name, as files hold them."""
        parts: dict[str, Any] = {
            "values": self.values,
            "audits": self.audits,
            "mixture": self.mixture,
        }
        parts |= {"origin": self.origin, "shape": self.shape, "ending": self.lens.ending}
        parts["coarser"] = [guide.to_arrays() for guide in self.coarser]
        named = jax.tree.leaves_with_path(parts | {"start": self.start, "side": self.lens.side})
        return {
            jax.tree_util.keystr(at, simple=True, separator="."): np.asarray(x) for at, x in named
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], features: Any, continuation: Any) -> "Guide":
        def read(kind: Any, at: str, **given: Any) -> Any:
            names = (name for name in kind._fields if name not in given)
            return kind(**given, **{name: arrays[f"{at}.{name}"] for name in names})

        at, origin = "values.basis", None
        if f"{at}.spacing" in arrays:
            modes = read(Modes, f"{at}.modes") if f"{at}.modes.low" in arrays else None
            basis = read(Grid, at, modes=modes)
        else:
            basis = read(Network, at, scales=read(Scales, f"{at}.scales"))
        if "origin.init" in arrays:
            origin = read(Origin, "origin", audits=read(Audits, "origin.audits"))
        edges = read(Edges, "ending.edges") if "ending.edges.side" in arrays else None
        ending = read(Ending, "ending", edges=edges) if "ending.flags" in arrays else None
        coarser: dict[str, dict[str, Any]] = {}
        for name in sorted(name for name in arrays if name.startswith("coarser.")):
            _, which, own = name.split(".", 2)
            coarser.setdefault(which, {})[own] = arrays[name]
        return cls(
            coarser=tuple(cls.from_arrays(x, features, continuation) for x in coarser.values()),
            values=read(Values, "values", basis=basis),
            audits=read(Audits, "audits"),
            mixture=read(Mixture, "mixture"),
            start=arrays["start"],
            lens=Lens(features, arrays["side"], ending),
            own_continuation=continuation,
            origin=origin,
            shape=Shape._make(map(str, read(Shape, "shape"))),
        )

    def with_functions(self, features: Any, continuation: Any) -> "Guide":
        return self._replace(
            lens=self.lens._replace(features=features),
            own_continuation=continuation,
            coarser=tuple(x.with_functions(features, continuation) for x in self.coarser),
        )

    @property
    def by_grid(self) -> list["Guide"]:
        return [self._replace(coarser=()), *self.coarser]

    @staticmethod
    def of_grids(guides: list["Guide"]) -> "Guide":
        return guides[0]._replace(coarser=tuple(guides[1:]))

    def _with_true_first_step(self, stage: Any) -> "Guide":
        """The same guide, with no drift, and no control on the step that leaves this stage."""
        stages, rows, _ = np.shape(old := self.values.coefficients)
        is_slope = (stage == np.arange(stages)[:, None]) & (np.arange(rows) >= _FIRST_SLOPE)
        coefficients = namespace(old, stage).where(is_slope[..., None], 0, old)
        values = self.values._replace(coefficients=coefficients)
        return self._replace(values=values, mixture=self.mixture.stopped())

    def timed(self, problem: Problem) -> Problem:
        """An endless problem, with its discount taken as it was in the fit. Any other as it is."""
        return problem._replace(horizon=self.stages) if problem._endless else problem

    def suited_to(self, batch: Batch) -> "Guide":
        """The guide with the audits and drifts that are safe on this problem.

        Audits that trust a sharp guide would hide in rare draws what it loses on another problem.
        Drifts suit one starting point only.
        """

        def either(condition: Any, this: Any, other: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, other)

        audits, same_start = self.audits, batch.problem.start == self.start
        if self.origin is not None:
            same, same_state = self.origin.compared(batch)
            audits, same_start = either(same, audits, self.origin.audits), same_start & same_state
        mixture = either(same_start, self.mixture, self.mixture.stopped())
        return self._replace(audits=audits, mixture=mixture, origin=None)

    def weigh(self, batch: Batch, k: jax.Array, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """The values (actions, lanes) of going on after each action: the guide's and the rule's."""
        here, zeros = at(self.values, k), jnp.zeros(x.action.size)

        def going_on(action: jax.Array) -> jax.Array:
            seen = batch, self.lens, k, batch.taking(x, action), zeros, zeros - jnp.inf
            return here.basis.evaluate(here.coefficients[:3], *seen)[0][0]

        fitted = lax.map(going_on, batch.actions)
        if self.own_continuation is None:
            return fitted, fitted
        own = lanewise(lambda x: vector("continuation", self.own_continuation, k, x.state), x)
        if len(own) != batch.ways:
            raise ValueError(
                f"continuation returns {len(own)} number(s): return one for each action"
            )
        return fitted, batch.discounted(k, own)

    def advise(self, batch: Batch, k: jax.Array, x: PyTree, reward: jax.Array) -> Advice:
        here, floor = at(self.values, k), materialise(lambda: batch.floor(k, x), k)
        rows, gradients, control = here.basis.evaluate(
            here.coefficients, batch, self.lens, k, x, reward, floor
        )
        fitted, spread, leverage = materialise(
            lambda: (
                jnp.maximum(jnp.clip(rows[0], here.least_value, here.most_value), floor),
                jnp.maximum(rows[1], here.least_spread),
                jnp.maximum(rows[2], 1),
            ),
            k,
        )
        continuation = fitted
        if self.own_continuation is not None and batch.ways == 1:
            # A user's rule is followed, and valued, even where a floor shows it to be wrong.
            own = batch.scalars("continuation", self.own_continuation, k, x)
            continuation = batch.discounted(k, own)
        stops = reward > continuation
        if batch.problem.min_reward is not None:
            stops &= reward > batch.problem.min_reward
        return Advice(
            stops=stops,
            continuation=continuation,
            fitted=fitted,
            may_stop=reward > floor,
            spread=spread,
            leverage=leverage,
            contested=(reward > here.least_value) & (reward < here.most_value),
            gradients=gradients,
            control=control,
        )
