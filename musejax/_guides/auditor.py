"""The guided estimator as a rule for the walk over paths and audits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.pytree import PyTree
from musejax._engine.audits import Ends
from musejax._engine.batch import Batch
from musejax._engine.lanewise import chosen, largest
from musejax._engine.levels import draw_levels
from musejax._engine.random import Stream
from musejax._engine.tree import family_size
from musejax._guides.follow import Node, Path, follow
from musejax._guides.guide import Guide
from musejax._methods.method import Notes
from musejax._methods.muse import regret

_MOST_CAUTION = 30.0


class Auditor:
    def __init__(self, guide: Guide, ways: int) -> None:
        self.guide, self.ways = guide, ways

    def follow(self, batch: Batch, x: PyTree, since: Any, stream: Stream, depth: Any) -> Ends:
        # An audit's children never drift.
        path = follow(batch, self.guide, x, since, stream, depth, drifting=depth == 0)
        mixture, weight, ones = self.guide.mixture, path.weight, jnp.ones(since.size)
        plain = (depth == 0) & ~jnp.asarray(mixture.controlled)
        value = jnp.where(plain, path.reward, path.value)
        weighted = (
            mixture.anchor + weight * (value - mixture.anchor) - jnp.where(plain, 0, path.hedge)
        )
        rounding = lax.cond(depth == 0, lambda: weight * _rounding(batch, path), lambda: ones)
        return Ends(
            value=jnp.where(depth == 0, weighted, value),
            presumed=weight * path.presumed,
            nodes=path.nodes,
            notes=Notes(
                stake=path.stake,
                exposed=weight * (path.choices > 0),
                rounding=rounding,
                paid=weight * path.reward,
                squares=weight * path.reward**2,
            ),
            audited=path.audited,
            pick=path.pick._replace(node=_for_audits(path.pick.node)),
            fault=path.fault,
        )

    def no_nodes(self, lanes: int) -> Node:
        return _for_audits(Node.blank(lanes, self.ways))

    def no_notes(self, lanes: int) -> Notes:
        return Notes._make([jnp.zeros(lanes)] * len(Notes._fields))

    def branched(self, batch: Batch, x: PyTree, node: Node, nested: Any) -> tuple[PyTree, Any]:
        if node.actions is None:
            return x, True
        way = self._way(node.side.size)
        return batch.taking(x, way, only=nested), chosen(node.actions.offers, way) > -jnp.inf

    def excess(self, node: Node, value: jax.Array) -> jax.Array:
        """Over the reward, or over the same child's value with the action that the rule took."""
        if node.actions is None:
            return value - node.reward
        way = self._way(value.size)
        value += chosen(node.actions.offers, way)
        own = jnp.where(way == node.actions.taken, value, 0).reshape(-1, self.ways).sum(axis=1)
        return value - jnp.repeat(own, self.ways)

    def _way(self, lanes: int) -> jax.Array:
        return lax.iota(jnp.int32, lanes) % self.ways

    def family(self, stream: Stream, lanes: int, depth: Any) -> tuple[Any, Any, Any]:
        level, chance = draw_levels(stream, lanes, self.guide.audits.at(depth).r)
        return level, chance, family_size(self.guide.audits.children, level)

    def split(self, node: Node, size: jax.Array, correction: jax.Array) -> tuple[Any, Any]:
        """What the level below would see of a correction, and what this level adds.

        A rare, huge correction of one child could carry its parent's mean across the boundary
        from afar, where audits are rare and weigh the most. So each level sees corrections only
        up to a limit, too small for that. The limit doubles with the level, and what is held
        back enters the telescoping sum at a later level: nothing is lost.
        """
        limit = node.gap * size / 2
        below = jnp.clip(correction, -limit / 2, limit / 2)
        return below, jnp.clip(correction, -limit, limit) - below

    def settle(self, node: Node, level: Any, chance: Any, means: jax.Array) -> jax.Array:
        """`D / (q p(N))`: one term of the telescoping sum for what the rule loses at the node."""
        values, squares, below, added = means
        if node.actions is not None:
            # An action that is not allowed has no children, and stays level with the one taken.
            taken, allowed = node.actions.taken, node.actions.offers > -jnp.inf
            below, added = (
                jnp.where(allowed, x - chosen(x, taken)[:, None], 0) for x in (below, added)
            )

        def losses(excess: jax.Array) -> jax.Array:
            return jnp.maximum(node.side * excess, 0)

        def loss(excess: jax.Array) -> jax.Array:
            return largest(losses(excess), excess.ndim - 2)

        def held_back(excess: Any, value: Any, square: Any, level: Any) -> jax.Array:
            """The part of a loss that a level leaves to later ones, as it may be only noise.

            At a tie half of all means show a loss, at every level, and the variance is infinite.
            So a loss under z standard errors is shrunk, the more the less likely it is to be real.
            z grows so slowly that z standard errors still tend to 0, and the limit is the loss.
            """
            caution = jnp.clip(-4 * jnp.log(4 * node.odds), 0, _MOST_CAUTION) * (1 + level / 8)
            variance = jnp.maximum(square - (value / node.gap) ** 2, 0)
            size = self.guide.audits.children * jnp.exp2(level)
            share = losses(excess) / (node.gap * jnp.sqrt(caution * variance / size))
            shrunk = losses(excess) * jnp.where(share < 1, share ** (caution / 6), 1)
            return loss(excess) - largest(shrunk, excess.ndim - 2)

        halves = values + below
        coarse = (halves[0] + halves[1]) / 2
        fine = coarse + (added[0] + added[1]) / 2
        either = jnp.concatenate([jnp.zeros_like(halves[:, :1]), node.side * halves], axis=1)
        finer = regret(either) + (loss(fine) - loss(coarse))
        finer += held_back(halves, values, squares, level - 1.0).mean(axis=0)
        found = jnp.where(level == 0, loss(fine) - node.presumed, finer)
        found -= held_back(fine, values.mean(axis=0), squares.mean(axis=0), level * 1.0)
        return found / (node.chance * chance)


def _for_audits(node: Node) -> Node:
    """Without what audits do not read, so that XLA drops the work behind it."""
    return node._replace(continuation=None, fitted=None, leverage=None)


def _rounding(batch: Batch, path: Path) -> jax.Array:
    """How far each reward moves if it and its state are off by the most that rounding takes."""
    last = jnp.int32(batch.problem.horizon)

    def reward(scale: jax.Array) -> jax.Array:
        x = jax.tree.map(lambda x: x * scale.astype(x.dtype) if x.dtype.kind == "f" else x, path.x)
        return batch.worth(last, x)

    # A derivative, since a difference would take a flag or a forbidding reward for a slope.
    try:
        slope = jax.jvp(reward, (jnp.ones(()),), (jnp.ones(()),))[1]
    except (ValueError, TypeError, NotImplementedError):
        slope = 0.0
    size = jnp.abs(path.reward) + jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0)
    return size * (jnp.finfo(size.dtype).eps / 2)
