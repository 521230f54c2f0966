"""A frozen guide, and what it advises at a tile of nodes.

At each node it takes the option that its values favour. That option's *rival* is the best other
one, and the *margin* is what the option gains over it. The margin and the errors around it set the
node's audit probability, and how warily an audit there takes a small loss.
"""

import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from musejax._base import files
from musejax._base.checks import Array, brief
from musejax._base.pytree import Number, Record, Stage, State, is_traced, static
from musejax._base.rows import chosen, first_largest, largest, row_index
from musejax._engine.batch import Batch
from musejax._engine.fusion import either, materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.packed import Packed
from musejax._engine.rollout import Visit
from musejax._engine.shapes import Floats
from musejax._engine.stack import at, fetched
from musejax._estimator.advice import Advice, Schedule, by_depth, require_sound
from musejax._estimator.controls import Unless
from musejax._estimator.drift import Mixture
from musejax._guides.family import Reading, Site, Values
from musejax._guides.inputs import FeatureMap
from musejax._guides.origin import Origin, Signature, matches
from musejax._guides.plan import AuditPlan
from musejax._guides.soundness import check_arrays
from musejax._guides.tuning import Origins, Risks, Shrinking
from musejax._problem.control import own_state
from musejax._problem.node import Node
from musejax._problem.problem import Problem, checked_problem
from musejax._problem.user import UserFunction, vector

Worths = Float[jax.Array, "options lanes"]


class Verdict(NamedTuple):
    """The rule's choice in each lane."""

    option: Int[jax.Array, "lanes"]
    reading: Reading  # for going on from there
    # The options' worths: by the guide, by the rule, and by the better of those two.
    fitted: Worths
    own: Worths
    best: Worths
    means: Float[jax.Array, "ways lanes"]  # by the rule if it has its own
    spreads: Float[jax.Array, "ways lanes"]


class Probe(NamedTuple):
    """What the pilot wants to know of a node that was picked."""

    rival: Int[Array, "lanes"]
    side: Int[Array, "lanes"]  # as in `Node.sides`
    worth: Float[Array, "lanes"]  # of the option taken
    # What the rival gains over it, by the guide's values and by the user's.
    fitted: Float[Array, "lanes"]
    own: Float[Array, "lanes"]
    leverage: Float[Array, "lanes"]
    spread: Float[Array, "lanes"]


class PathNotes(NamedTuple):
    """Sums over a path's nodes that may lose, by their importance weights, and its picked node."""

    risk: Float[Array, "lanes"]
    choices: Float[Array, "lanes"]  # each counted by its leverage squared
    probe: Packed[Probe]


class NodeRisk(NamedTuple):
    """How sure the guide is of a node's decision."""

    uncertainty: Floats  # how far an audit's mean may fall from the guide's value
    risk: Floats  # about the root mean square of the correction that an audit would find
    p_real: Floats  # the probability that a loss which it finds is real, and not its own noise

    @classmethod
    def of(cls, margin: Floats, error: Floats, noise: Floats, contested: jax.Array) -> "NodeRisk":
        """From the margin, the guide's error and an audit's noise.

        A node is `contested` unless the bounds on the continuation value already decide it.
        """
        uncertainty = jnp.maximum(error, noise) + 0.4 * jnp.minimum(error, noise)  # about hypot

        def near(scale: Floats) -> Floats:
            # It falls with the cube of the distance, slowly enough for errors with fat tails.
            distance = jnp.clip(margin / (Risks.BAND * scale), 0, 1e6)
            return lax.rsqrt(1 + distance**2) ** 3 * (contested | (margin < 0))

        p_real = jnp.where(margin < -uncertainty, 1, error / uncertainty * near(error))
        kept = jnp.minimum(Risks.NOISE_KEPT + Risks.KEPT_PER_CHANCE * p_real, 1)
        risk = (kept * noise + error) * near(uncertainty)
        return cls(uncertainty, jnp.where(risk >= 0, risk, 0), p_real)

    @property
    def z_squared(self) -> Floats:
        """An audit leaves a loss under z of its standard errors to later levels."""
        per = Shrinking.PER_LOG_CHANCE
        # A float's bits are its logarithm to within 0.06, at a small part of `log`'s cost.
        bits = lax.bitcast_convert_type((per * self.p_real).astype(jnp.float32), jnp.int32)
        logarithm = math.log(2) * (bits.astype(float) * 2.0**-23 - 127)
        return jnp.clip(-per * logarithm, 0, Shrinking.MOST)


class OwnPolicy(Record):
    """A user's rule that gives its choices. It takes the place of one that gives its values."""

    function: UserFunction

    def options(self, batch: Batch, k: Stage, x: State) -> Int[jax.Array, "lanes"]:
        """One that the node lacks is a fault, as one that is forbidden is."""
        found = lanewise(lambda x: vector("policy", self.function, k, own_state(x)), x)
        if len(found) != 1:
            raise ValueError(f"policy returns {len(found)} numbers: return one action, or a bool")
        return jnp.where(found[0] % 1 == 0, found[0], -1).astype(jnp.int32)


OwnRule = Any  # a user's `continuation`, an `OwnPolicy`, or None


class Guide(Record):
    """What `fit_guide` returns and `Guided(guide=...)` takes.

    It holds a rule, control variates and audit rates. It is a pytree, so it can be an argument of a
    function under `jit`, `vmap` or `pmap`. Only `save` is public.
    """

    values: Values
    audits: AuditPlan
    mixture: Mixture
    start: Int[Array, ""]  # the first stage that was fitted
    feature_map: FeatureMap
    own_continuation: OwnRule
    origin: Origin | None  # None if the guide never leaves the call that fitted it
    shape: Signature = static()
    coarser: tuple["Guide", ...] = ()  # those of an American option's other grids
    # The step from this stage has no control. Weighted by a score, one would not have mean zero.
    bare_step: Stage | None = None

    def __repr__(self) -> str:
        return f"Guide(stages={self.stages})"

    @property
    def stages(self) -> int:
        return jnp.shape(self.values.coefficients)[-3]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the guide to a file that `load_guide` reads.

        The file holds numbers only. If the guide was fitted with `features`, `continuation` or
        `policy`, pass those to `load_guide` again.

        Args:
            path: the file. It is replaced atomically, and only if it is empty or another guide.
        """
        file = files.SealedFile("path", path, files.GUIDE)
        functions = [name for name, function in self.functions.items() if function is not None]
        file.replace({"functions": functions, "arrays": files.encoded(self.to_arrays())})

    @property
    def functions(self) -> dict[str, object]:
        """The user's, by the names of their arguments."""
        own = self.own_continuation
        name = "policy" if isinstance(own, OwnPolicy) else "continuation"
        return {
            "features": self.feature_map.features,
            "continuation": None,
            "policy": None,
            name: own,
        }

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The fitted numbers by name, as files hold them."""
        return {name: np.asarray(x) for name, x in self._by_name().items()}

    def _by_name(self) -> dict[str, Any]:
        names = "values", "audits", "mixture", "origin", "shape", "start"
        parts = {name: getattr(self, name) for name in names}
        parts["side"] = self.feature_map.side
        if knock_out := self.feature_map.knock_out:
            parts["ending"] = dict(zip(("flags", "reward", "edges"), knock_out, strict=True))
        parts["coarser"] = [guide._by_name() for guide in self.coarser]
        return {
            jax.tree_util.keystr(path, simple=True, separator="."): x
            for path, x in jax.tree.leaves_with_path(parts)
        }

    def check_plan(self, name: str = "guide") -> None:
        """Refuse numbers that the proof does not allow. Traced ones are checked with the draws."""
        for guide in self.by_grid:
            check_arrays(name, guide._by_name())
            require_sound(name, guide)

    def with_functions(self, features: UserFunction | None, own: OwnRule) -> "Guide":
        return self._replace(
            feature_map=self.feature_map._replace(features=features),
            own_continuation=own,
            coarser=tuple(x.with_functions(features, own) for x in self.coarser),
        )

    @property
    def by_grid(self) -> list["Guide"]:
        return [self._replace(coarser=()), *self.coarser]

    @staticmethod
    def of_grids(guides: list["Guide"]) -> "Guide":
        return guides[0]._replace(coarser=tuple(guides[1:]))

    def timed(self, problem: Problem) -> Problem:
        """The problem, with its discount taken as it was in the fit."""
        return problem._weighted_for(self.stages)

    def serves(self, problem: Problem) -> Number:
        """Whether it needs no refit. Elsewhere its audits would trust it too much, and hide what
        it loses in draws that no run meets."""
        if self.origin is None or problem.horizon == 0:
            return True
        # Drifts lead from one first state to rare rewards, and a table holds its own states only.
        is_local = self.mixture.any_drifts | (getattr(self.values.basis, "modes", None) is not None)
        finest = self.timed((problem._grids or [problem])[0])
        return matches(self.origin, finest, self.start, Origins.NEARBY * ~is_local)

    def starting_at(self, start: Stage) -> "Guide":
        """As draws from this stage take it. Drifts suit only the stage that it was fitted from."""
        is_first = fetched(start) == fetched(self.start)
        mixture = self.mixture
        if is_traced(is_first) or not is_first:
            mixture = either(is_first, mixture, mixture.stopped())
        return self._replace(mixture=mixture, origin=None)

    def read(self, site: Site, rows: int | None = None) -> Reading:
        here = at(self.values, site.k)
        raw = here.basis.read(
            here.coefficients[:rows], site._replace(later=lambda: at(self.values, site.k + 1))
        )
        held = materialise(
            lambda: (
                jnp.maximum(jnp.clip(raw.value, here.least_value, here.most_value), site.floor),
                jnp.maximum(raw.spread, here.least_spread),
                jnp.maximum(raw.leverage, 1),
            ),
            site.k,
        )
        return Reading(*held, raw.for_step, raw.lean)

    def consult(self, visit: Visit, floor: Floats, nested: Number = False) -> Verdict:
        """Only the draws' own paths must follow a user's rule. Audits take the better of the two.

        A user's rule is followed, and valued, even where a floor shows it to be wrong.
        """
        batch = visit.batch
        node = batch.node
        k = visit.k
        offers = visit.offers

        def read(x: State, rows: int | None = None) -> Reading:
            return self.read(Site(batch, self.feature_map, k, x, node.centre(offers), floor), rows)

        # With one way, the reading that weighs it also serves for going on.
        only = read(visit.x) if node.ways == 1 else None
        each = only[:3] if only else batch.each_way(lambda x: read(x, 3)[:3], visit.x)
        means, spreads, leverage = each
        fitted = own = best = node.worths(offers, means)
        ruled = None
        if isinstance(self.own_continuation, OwnPolicy):
            ruled = self.own_continuation.options(batch, k, visit.x)
        elif self.own_continuation is not None:
            means = _own_means(self.own_continuation, batch, k, visit.x)
            own = node.worths(offers, means)
            trusted = jnp.maximum(means, floor)
            best = jnp.where(self.audits.trust_own, node.worths(offers, trusted), fitted)
        option = materialise(lambda: node.choose(jnp.where(nested, best, own)), k)
        option = option if ruled is None else jnp.where(nested, option, ruled)
        reading = only or read(node.taking(visit.x, option, only=visit.arrived))
        if not only:  # A choice is as doubtful as any of the values that it compares.
            leverage = largest(jnp.where(node.goes_on(offers), leverage, 1))
            reading = reading._replace(leverage=leverage)
        return Verdict(option, reading, fitted, own, best, *jnp.atleast_2d(means, spreads))

    @property
    def schedule(self) -> Schedule:
        plan = self.audits
        return Schedule(plan.children, plan.r, plan.budget, Shrinking.GROWTH, Shrinking.STEEPNESS)

    def blank_notes(self, lanes: int) -> PathNotes:
        zeros = jnp.zeros(lanes)
        none = jnp.zeros(lanes, jnp.int32)
        return PathNotes(zeros, zeros, Packed.of(Probe(none, none, *[zeros] * 5)))

    def advise(self, visit: Visit, floor: Floats, depth: Number, weight: Floats) -> Advice:
        batch = visit.batch
        node = batch.node
        k = visit.k
        plan = self.audits
        here = at(self.values, k)
        nested = jnp.greater(depth, 0)
        option, reading, fitted, own, best, _, spreads = self.consult(visit, floor, nested)
        rival, side = _rival(node, best, option)

        def gain(worths: Worths, theirs: Worths | None = None) -> Floats:
            theirs = worths if theirs is None else theirs
            return side * (chosen(theirs, rival) - chosen(worths, option))

        def compared() -> tuple[jax.Array, jax.Array, jax.Array]:
            low, high = (node.worths(visit.offers, x) for x in (here.least_value, here.most_value))
            return -gain(best), chosen(best, option), (gain(low, high) > 0) | (gain(high, low) > 0)

        margin, worth, contested = materialise(compared, k)
        # Two ways share their noise, but at least the difference of their spreads is left.
        theirs = chosen(spreads, rival)
        spread = jnp.maximum(reading.spread, theirs)
        kept = spread * (1 if plan.kept is None else plan.kept)
        left = jnp.maximum(kept, jnp.abs(reading.spread - theirs))
        usual = jnp.asarray(plan.error)[k] + here.basis.accuracy * spread
        noise = left * lax.rsqrt(jnp.asarray(plan.children))
        found = NodeRisk.of(margin, usual * reading.leverage + 1e-30, noise, contested)
        risk, choices = materialise(
            lambda: (found.risk, jnp.fmin(reading.leverage, Risks.MOST_LEVERAGE) ** 2), k
        )
        probe = Probe(rival, side, worth, gain(fitted), gain(own), reading.leverage, spread)

        def noted(notes: PathNotes, weight: Floats, picked: jax.Array) -> PathNotes:
            return PathNotes(
                notes.risk + weight * risk,
                notes.choices + weight * choices,
                either(picked, Packed.of(probe), notes.probe),
            )

        # A path that has drifted far counts for little, and so do its losses.
        rate = by_depth(plan.rate, depth) * weight
        chance = rate * (risk + by_depth(plan.far, depth) * choices)
        # An early node must not use up the budget, or later ones would weigh far too much.
        most = Risks.EARLY_SHARE * by_depth(plan.budget, depth) / batch.horizon.ahead(k)
        leading, controls = reading.for_step()
        if self.bare_step is not None:
            controls = [Unless(k == self.bare_step, control) for control in controls]
        return Advice(
            option=option,
            value=reading.value,
            leading=leading,
            controls=controls,
            audit_rate=jnp.minimum(chance, most) / jnp.where(depth > 0, batch.ways, 1),
            presumed=side * jnp.maximum(-margin, 0),
            scale=jnp.abs(margin) + found.uncertainty + 1e-6 * jnp.abs(worth),  # over rounding
            caution=found.z_squared,
            broken=jnp.isnan(largest(own)) | ~jnp.isfinite(reading.spread),
            noted=noted,
        )


def _own_means(
    function: UserFunction, batch: Batch, k: Stage, x: State
) -> Float[jax.Array, "ways lanes"]:
    means = lanewise(lambda x: vector("continuation", function, k, own_state(x)), x)
    if len(means) != batch.ways:
        wanted = "one" if batch.ways == 1 else "one for each action"
        raise ValueError(f"continuation returns {len(means)} number(s): return {wanted}")
    means = batch.horizon.discounted(k, means)
    least = batch.problem.min_reward
    return means if least is None else jnp.maximum(means, least)


def _rival(node: Node, worths: Worths, option: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best option but the one taken, and its side as in `Node.sides`."""
    sides = jnp.where((row_index(worths) == option) | (worths == -jnp.inf), 0, node.sides(option))
    gains = jnp.where(sides == 0, -jnp.inf, sides * (worths - chosen(worths, option)))
    # An exact tie is with a twin, such as selling from an empty store, and must hide no other.
    ranked = jnp.where(gains == 0, jnp.finfo(gains.dtype).min, gains)
    rival = jnp.where(largest(gains) > -jnp.inf, first_largest(ranked), option)
    return rival, chosen(sides, rival).astype(jnp.int32)


def checked_guide(guide: object, problem: object) -> Guide:
    """Refuse one that cannot serve this problem."""
    if not isinstance(guide, Guide):
        raise TypeError(f"guide is {brief(guide)}: pass what mj.fit_guide returns")
    checked = checked_problem(problem)
    guide.shape.check(checked)
    guide.check_plan()
    if checked._grids and not guide.coarser:
        raise ValueError("guide was not fitted to an American option: call fit_guide on this one")
    return guide
