"""A frozen guide: its fitted values, and the rule that they give at a tile of nodes."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from musejax._base import files
from musejax._base.checks import Array, brief
from musejax._base.pytree import Number, Record, Stage, State, is_traced, static
from musejax._base.rows import largest
from musejax._engine.batch import Batch
from musejax._engine.fusion import either, materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.rollout import Visit
from musejax._engine.shapes import Floats
from musejax._engine.stack import at, fetched
from musejax._estimator.advice import require_sound
from musejax._estimator.drift import Mixture
from musejax._guides.family import Reading, Site, Values
from musejax._guides.inputs import FeatureMap
from musejax._guides.origin import Origin, Signature, matches
from musejax._guides.plan import AuditPlan
from musejax._guides.soundness import check_arrays, in_range
from musejax._guides.tuning import Origins
from musejax._problem.control import own_state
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
    coarser: tuple["Guide", ...] = ()  # those of a refinement's other parts
    # The step from this stage has no control. Weighted by a score, one would not have mean zero.
    bare_step: Stage = np.int32(-1)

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
        parts["has_arms"] = self.feature_map.has_arms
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
            require_sound(name, guide.audits.schedule, guide.mixture)

    def void_if_damaged(self) -> "Guide":
        """With draws of NaN, if a traced number fails the checks that `check_plan` has to skip."""
        if not is_traced(self):
            return self
        anchor = jnp.where(in_range(self._by_name()), 0, jnp.nan) + self.mixture.anchor
        return self._replace(mixture=self.mixture._replace(anchor=anchor))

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
        finest = self.timed(problem._parts[0])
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


def checked_guide(guide: object, problem: object) -> Guide:
    """Refuse one that cannot serve this problem."""
    if not isinstance(guide, Guide):
        raise TypeError(f"guide is {brief(guide)}: pass what mj.fit_guide returns")
    checked = checked_problem(problem)
    guide.shape.check(checked)
    guide.check_plan()
    if len(checked._parts) > 1 and not guide.coarser:
        raise ValueError("guide was fitted to fixed dates: call fit_guide on this one")
    return guide
