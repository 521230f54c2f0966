"""Guided MUSE, second half: an audit estimates what the rule loses at the node that was picked.

It draws a level N and `M 2^N` children, each a guided draw from that node. Level N has an estimate
`L_N` of the loss from so many children. Let D_0 be `L_0`, and D_N be `L_N` less the average of
`L_{N-1}` on the odd and on the even children. The means of D_N telescope to the limit of `E L_N`,
so the audit returns `D_N / (q p(N))`. All that the proof needs is that `L_N` tends to the loss.

`L_N` is the loss at the children's means, with two guards for the variance that vanish as N grows:
a limit on each child's own correction, and the shrinking of losses that may be only noise.
"""

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Number, Record, static
from musejax._base.rows import chosen
from musejax._engine.audits import Ends
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.packed import Packed
from musejax._engine.random import Stream
from musejax._engine.rollout import Path
from musejax._engine.tiles import RUN, Pick
from musejax._engine.tree import family_size
from musejax._estimator.advice import Adviser, Schedule, by_depth
from musejax._estimator.guided import Draw, Picked, rule_value
from musejax._estimator.levels import draw_levels
from musejax._problem.node import Node
from musejax._problem.problem import Problem


@compiled
def root_of(problem: Problem) -> Packed[Pick]:
    """The node that the draws' own paths start from, in one lane."""
    state, stage = in_lanes((Batch(problem).init, jnp.asarray(problem.start, jnp.int32)), 1)
    return Packed.of(Pick(state, stage, Picked.blank(problem._node, 1)))


def begun(batch: Batch, parents: Pick, is_used: jax.Array, key: Array, branches: Number) -> Path:
    """Paths from these nodes. If each `branches`, its lanes take the ways in turn, with the same
    noise. One that is forbidden has no path."""
    way = _ways(batch.node, parents.node)
    x = batch.node.taking(parents.state, way, only=branches)
    exists = is_used & (chosen(parents.node.offers, way) > -jnp.inf)
    stream = Stream.of(key).shared(is_used.size, batch.ways, branches)
    return Path.begun(batch, x, jnp.where(exists, parents.stage, batch.last), stream)


def ends_of(
    batch: Batch, guide: Adviser, path: Path, draw: Draw, drifting: Number, auditing: Number
) -> Ends:
    """From what `follow` returned. Without audits the draws are the rule's, and biased."""
    return Ends(
        exists=path.since < batch.last,
        value=rule_value(guide, path, draw, drifting),
        presumed=jnp.where(auditing, draw.presumed, 0),
        nodes=(path.until - path.since).astype(float),
        notes=jnp.zeros((0, path.since.size)),
        audited=draw.audited & auditing,
        fault=path.fault,
    )


class Auditor(Record):
    """A rule for the walk over paths and audits."""

    schedule: Schedule
    node: Node = static()
    run: int = static(default=RUN)

    @property
    def ways(self) -> int:
        return self.node.ways

    def family(self, stream: Stream, lanes: int, depth: Number) -> tuple[jax.Array, ...]:
        level, chance = draw_levels(stream, lanes, by_depth(self.schedule.r, depth))
        return level, chance, family_size(self._in_runs.children, level)

    @property
    def _in_runs(self) -> Schedule:
        """With M rounded up to whole runs. Any even number gives the right mean."""
        runs = jnp.ceil(self.schedule.children / self.run)
        return self.schedule._replace(children=self.run * runs)

    def excess(self, picked: Picked, value: jax.Array) -> jax.Array:
        """A child's draw of its way's worth, less an amount that is the same for every option."""
        node, way = self.node, _ways(self.node, picked)
        worth = chosen(_centred(node, picked), way) + (value - picked.value)
        if node.options > node.ways:
            return worth
        # The same child's worth under the rule's option takes out the noise that they share.
        own = jnp.where(way == picked.option, worth, 0).reshape(-1, node.ways).sum(axis=1)
        return worth - jnp.repeat(own, node.ways)

    def split(self, picked: Picked, size: jax.Array, correction: jax.Array) -> list[jax.Array]:
        return limited(picked, size, correction)

    def settle(self, picked: Picked, level: jax.Array, p: jax.Array, means: jax.Array) -> jax.Array:
        found = difference(self.node, self._in_runs, picked, level, means)
        return found / (picked.chance * p)


def _ways(node: Node, picked: Picked) -> jax.Array:
    return lax.iota(jnp.int32, picked.option.size) % node.ways


def _centred(node: Node, picked: Picked) -> jax.Array:
    """The worths at the guide's guess, less that of its option. Sums then keep their digits."""
    worths = node.worths(picked.offers, picked.value)
    return worths - chosen(worths, picked.option)


def limited(picked: Picked, size: Number, correction: jax.Array) -> list[jax.Array]:
    """What the level below would see of a child's correction, and what this level adds.

    A rare, huge correction could carry a mean across the boundary from afar, where audits are rare
    and weigh the most. So a level of `size` children sees corrections only up to a limit, too small
    for that. The limit doubles with the level, so in the end nothing is held back.
    """
    limit = picked.scale * size / 2
    below = jnp.clip(correction, -limit / 2, limit / 2)
    return [below, jnp.clip(correction, -limit, limit) - below]


def difference(
    node: Node, schedule: Schedule, picked: Picked, level: jax.Array, means: jax.Array
) -> jax.Array:
    """D_N. At level 0 the guide's presumed loss is taken off, as its path has added that.

    `means` (4, 2, ways, lanes) holds, for the odd and the even children, the means of their excess,
    of its square plus their correction's in units of `scale`, and of that correction's two parts.
    """
    offers = _centred(node, picked)

    def loss(
        excess: jax.Array, square: jax.Array, correction: jax.Array, at: jax.Array
    ) -> jax.Array:
        """L at this level."""
        worths = jnp.where(node.goes_on(offers), excess + correction, offers)
        gains = worths - chosen(worths, picked.option)
        # At an exact tie half of all means show a gain, at every level, and the variance would be
        # infinite. So one under z standard errors is shrunk. As z² grows only in proportion to the
        # level, z standard errors tend to 0.
        caution = picked.caution * (1 + schedule.growth * at)
        variance = jnp.maximum(square - (excess / picked.scale) ** 2, 0)
        if node.ways > 1:  # The corrections of the rule's own way are in every gain.
            variance += chosen(variance, picked.option)
        children = schedule.children * jnp.exp2(at)
        doubt = picked.scale * jnp.sqrt(caution * variance / children)
        share = jnp.abs(gains) / doubt
        return node.value(gains * jnp.where(share < 1, share ** (schedule.steepness * caution), 1))

    excess, square, below, added = means
    level = jnp.asarray(level, float)
    whole = loss(excess.mean(0), square.mean(0), (below + added).mean(0), level)
    odd, even = (loss(excess[i], square[i], below[i], level - 1) for i in range(2))
    return whole - jnp.where(level == 0, picked.presumed, (odd + even) / 2)
