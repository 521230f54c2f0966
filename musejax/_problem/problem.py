"""What to solve: a process and a reward, both written for one path."""

import math
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base import limits
from musejax._base.arrays import namespace, require
from musejax._base.checks import Array, brief, flag, floats, whole
from musejax._base.pytree import Frozen, PyTree, Stage, State, is_traced, static
from musejax._problem.horizon import Endless, Horizon
from musejax._problem.node import Game, Node, Stopping
from musejax._problem.noise import Noise, checked_noise
from musejax._problem.refinement import Refinement, most_halvings
from musejax._problem.substeps import substeps_in
from musejax._problem.user import (
    UserFunction,
    call_user,
    optional_function,
    real_scalar,
    user_function,
)

_LEAST_ENDING = 1 / limits.DATES


class Problem(Frozen):
    r"""An optimal stopping problem: $\sup_\tau E[f(\tau, X_\tau)]$ over $\tau$ in 1..horizon.

    Write `step` and the reward $f$ for one path, in `jax.numpy`. The library batches them, and
    traces them afresh at each call, so it sees an edited global or array. A problem is an
    immutable pytree whose numbers are leaves, so new numbers compile nothing.

    With `cash` or `cancel`, a stage is worth `cash + max(reward, min(cancel, C))`, where C is the
    value of going on. A reward of `-inf`, or a `cancel` of `inf`, then means no such right there.

    A constant index outside its array, as in `x[2]` of two entries, is refused. JAX clamps an
    index that depends on `k` or on the state, and nothing can check that.

    Args:
        init: the state $X_0$, any pytree of arrays of fixed shapes. It can carry a history.
        step: `step(k, x, noise)` gives $X_k$ from $x = X_{k-1}$, in the same structure and shapes.
            The stage `k` is a traced integer: index JAX arrays with it, branch with `jnp.where`.
        reward: `reward(k, x)`, the number that stopping at stage `k` pays. Discount it yourself,
            or pass `discount`. At the last stage a path must stop.
        horizon: the last stage, at most 10,000, or None if there is none. That needs a `discount`
            of at most 0.9999, and the guided method. Nothing is truncated: after its first
            stages, each step ends a path with the chance `1 - discount`. A path that never stops
            is paid nothing.
        discount: a factor between 0 and 1. Stage k then pays `discount**k` times its amounts, and
            the floors are those of the reward before that.
        noise: `Normal(shape)`, `Uniform(shape)`, `Discrete(probs)` or any pytree of them. `step`
            gets the same tree of numbers. By default it gets a JAX key. That is unbiased too,
            but hides the noise from the guide's control variates, and the error is then often a
            thousand times larger.
        min_reward: a known floor of all rewards. The guided method spends no audit where the
            reward is at the floor. A reward below it is an error. With `cash` or `minimize` it is
            no floor of going on, and is not used.
        min_continuation: `min_continuation(k, x)`, a **proven** floor of the value of going on
            from $X_k = x$, discounted like the reward, or `-inf` where none is known. Where the
            reward is no higher, the guided method goes on and spends no audit. It cannot be
            checked, and one that is too high biases the value low.
        factors: `factors(k, x)`, a few numbers, the most important first, that the value
            mostly depends on. The guided method learns from them; they affect variance only.
        cash: `cash(k, x)`, paid at each stage that is reached, whatever is decided there.
        cancel: `cancel(k, x)`, for which another party, who wants the opposite, may end it.
        minimize: whether the amounts are costs. `max` and `min` then change places, and so do the
            two infinities.

    Examples:
        >>> problem = Problem(
        ...     init=0.0, step=lambda k, x, z: z, reward=lambda k, x: x, horizon=5, noise=Normal()
        ... )
    """

    init: PyTree
    step: Callable[..., PyTree]
    reward: UserFunction
    factors: UserFunction | None
    min_reward: Array | None
    min_continuation: UserFunction | None
    start: Array  # The stage of `init`. A leaf, so that every stage shares one compilation.
    _ending: Array | None  # 1 - discount, which keeps its digits in float32
    # With no last stage it is None, until `checked_problem` puts a number there: see `Endless`.
    horizon: int = static()
    _endless: bool = static()
    noise: Noise | None
    cash: UserFunction | None = None
    cancel: UserFunction | None = None
    minimize: bool = static(default=False)
    _undiscounted: int = static(default=0)  # the stage whose reward counts in full
    _attached: Refinement | None = None
    # A level with fewer dates has the weights that make its normals from those of the finest.
    _blend = cast(Any, None)

    def __init__(
        self,
        init: PyTree,
        step: Callable[..., PyTree],
        reward: UserFunction,
        horizon: int | None,
        *,
        discount: object = None,
        noise: PyTree = None,
        min_reward: object = None,
        min_continuation: UserFunction | None = None,
        factors: UserFunction | None = None,
        cash: UserFunction | None = None,
        cancel: UserFunction | None = None,
        minimize: bool = False,
    ) -> None:
        minimize = flag("minimize", minimize)
        if horizon is not None:
            horizon = whole("horizon", horizon)
            limits.at_most("horizon", horizon, limits.DATES, "stages")
        ending = _checked_ending(discount, horizon)
        if min_reward is not None:
            min_reward = floats("min_reward", min_reward, max_ndim=0)
            if ending is not None:
                xp = namespace(min_reward)
                min_reward = xp.asarray(xp.minimum(min_reward, 0.0))
        limits.length_at_most("init", init, limits.ASSETS, "numbers")
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(init))
        limits.check_problem("problem", horizon or 1, size)
        state = as_state("init", init)
        if not jax.tree.leaves(state):
            raise ValueError(f"init is {brief(init)}: pass the first state, or 0.0 if none is used")
        noise = checked_noise(noise, state, lambda probs: user_function("probs", probs, "(k, x)"))
        limits.check_problem("problem", horizon or 1, noise.size if noise else 1)
        self._set(
            init=state,
            step=user_function("step", step, "(k, x, noise)"),
            reward=user_function("reward", reward, "(k, x)"),
            factors=optional_function("factors", factors),
            min_continuation=optional_function("min_continuation", min_continuation),
            min_reward=None if cash is not None or minimize else min_reward,
            cash=optional_function("cash", cash),
            cancel=optional_function("cancel", cancel),
            minimize=minimize,
            start=np.zeros((), np.int32),
            _ending=ending,
            horizon=horizon,
            _endless=horizon is None,
            noise=noise,
        )

    @property
    def _node(self) -> Node:
        kind = Stopping if self.cash is None and self.cancel is None else Game
        return kind(-1 if self.minimize else 1)

    @property
    def _horizon(self) -> Horizon:
        kind = Endless if self._endless else Horizon
        return kind(self.horizon, cast(Array, self._ending), self._undiscounted)

    def _ended_at(self, last: int) -> Self:
        """The same with this last stage."""
        return self._replace(horizon=last, _endless=False)

    def _weighted_for(self, stages: int) -> Self:
        """The same value, with an endless problem's rewards discounted for so many stages."""
        return self._replace(horizon=stages) if self._endless else self

    def _paid(self, k: Stage, x: State) -> jax.Array:
        """The reward in one state, discounted."""
        return self._amount("reward", k, x)

    def _amount(self, name: str, k: Stage, x: State, otherwise: float = 0) -> jax.Array:
        """What the function of this name gives in one state, discounted, if there is one."""
        function = getattr(self, name)
        if function is None:
            return jnp.asarray(otherwise, float)
        return self._horizon.discounted(k, real_scalar(name, call_user(name, function, k, x)))

    @property
    def _stated(self) -> PyTree:
        """The numbers that a user gave, without the tables that musejax derives from them."""
        return self

    @property
    def _refinement(self) -> Refinement | None:
        """If there is one, a draw is made of draws of its levels."""
        return self._attached

    def _refined(self, halvings: int = 0, share: float = 1.0) -> Self:
        """With a refinement if it has steps to shorten, each of them halved so many times."""
        if self._attached:
            return self
        refinement = Refinement.of_substeps(self, halvings, share)
        return self._replace(_attached=refinement) if refinement else self

    def _extrapolated(self) -> Self:
        """With its first refinement, unless that would only measure the error of a fixed grid."""
        refined = self._refined()
        return self if refined._attached and refined._attached.is_fixed else refined

    @property
    def _most_halvings(self) -> int:
        """That `_refined` may be asked for."""
        return 0 if self._attached else most_halvings(self)

    @property
    def _parts(self) -> tuple["Problem", ...]:
        """The problems that each take a guide. The first one's gives this problem's decisions."""
        return self._attached.parts if self._attached else (self,)

    @property
    def _bias(self) -> str | None:
        """Why even an unbiased method's draws miss the value."""
        return self._refinement.bias if self._refinement else None

    @property
    def _unmeasured(self) -> str | None:
        """The model's `caveat`, unless the error that it speaks of is extrapolated and measured."""
        return None if self._bias and substeps_in(self) else getattr(self, "caveat", None)

    def _require_dates(self, name: str) -> None:
        """Raise if it may be stopped at any time, which what has this name does not serve."""

    def _doubts(self, n: float) -> list[str]:
        """Reasons to distrust the mean of n draws that the draws cannot show, with remedies."""
        return []

    def given(self, k: Stage, x: PyTree) -> Self:
        """The problem of going on from $X_k = x$: stop at one of the stages k + 1..horizon.

        Args:
            k: a stage before the last. It may be traced.
            x: a state with the structure and shapes of `init`.

        Returns:
            A problem that shares this one's compiled programs and guides. Its value is discounted
            to stage 0, as the rewards are.
        """
        if is_traced(k):
            start: Array = jnp.asarray(k, jnp.int32)
        else:
            start = np.asarray(whole("k", k, minimum=0, maximum=last_stage(self) - 1), np.int32)
        return self._replace(init=self.as_state("x", x), start=start)

    def as_state(self, name: str, x: PyTree) -> PyTree:
        """`x` as arrays in the structure and shapes of `init`, or an error that calls it `name`."""
        structure: Any
        templates, structure = jax.tree.flatten(self.init)
        try:
            parts = [_as_array(name, part) for part in structure.flatten_up_to(x)]
            leaves = [_like(part, like) for part, like in zip(parts, templates, strict=True)]
        except (TypeError, ValueError) as error:
            if "NaN" in str(error):
                raise
            shapes = jax.tree.map(np.shape, self.init)
            raise ValueError(
                f"{name} is {brief(x)}: pass a state like the problem's, with shapes {shapes}"
            ) from None
        check_fits(name, leaves)
        return structure.unflatten(leaves)

    def immediate(self) -> Array | None:
        """The reward for stopping before the first step, or None if that is not allowed."""
        return None


def state_size(problem: Problem) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(problem.init))


def width(problem: Problem) -> int:
    """How many numbers a node holds or draws. Its chances are seldom read, and count for less."""
    law = problem.noise
    return max(state_size(problem), max(law.size, law.chances_a_lane // 32) if law else 1)


def has_directions(problem: Problem) -> bool:
    """Whether its noise has numbers that can be nudged, unlike a key or a discrete outcome."""
    return problem.noise is not None and not problem.noise.discrete.all()


def has_declared_outcomes(problem: Problem) -> bool:
    """Whether its noise has chances that a user stated, and not a built-in model."""
    return problem.noise is not None and problem.noise.is_users


def last_stage(problem: Problem) -> int:
    return problem._horizon.last


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is {brief(problem)}: pass mj.Problem(...) or mj.bermudan(...)")
    if problem.horizon is not None:
        return problem
    usual = 16 if is_traced(problem._ending) else 1 / float(problem._ending or 1)
    start = 0 if is_traced(problem.start) else int(problem.start)
    return problem._replace(horizon=start + 1 + 2 ** int(np.clip(round(math.log2(usual)), 1, 6)))


def require_dates(problem: Problem, name: str) -> None:
    problem._require_dates(name)


def require_choices(problem: Problem, name: str) -> None:
    if not problem._node.chooses:
        raise ValueError(
            f"problem is Nested and makes no choice, which {name} needs: use mj.estimate, and "
            "leave method out or pass mj.MUSE()"
        )


def _checked_ending(discount: Any, horizon: int | None) -> Array | None:
    if discount is None:
        if horizon is None:
            raise ValueError("horizon is None, which needs a discount: pass discount=0.95, say")
        return None
    discount = floats("discount", discount, max_ndim=0)
    require("discount", discount, lambda d: (d > 0) & (d < 1), "pass a factor between 0 and 1")
    if horizon is None:
        remedy = f"pass at most {1 - _LEAST_ENDING}, as paths take 1 / (1 - discount) stages"
        require("discount", discount, lambda d: d <= 1 - _LEAST_ENDING, remedy)
    return namespace(discount).asarray(1 - discount)


def as_state(name: str, state: PyTree) -> PyTree:
    """Arrays for all leaves. A list of plain numbers is one array, as its author means it."""

    def is_numbers(node: PyTree) -> bool:
        return isinstance(node, list) and all(
            is_numbers(item) or getattr(item, "ndim", None) == 0 or isinstance(item, int | float)
            for item in node
        )

    return jax.tree.map(lambda leaf: _as_array(name, leaf), state, is_leaf=is_numbers)


def _as_array(name: str, leaf: Any) -> Array:
    if is_traced(leaf):
        return jnp.asarray(leaf)
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise TypeError(f"{name} holds a key: draw randomness from step's last argument instead")
    try:
        array = np.array(leaf)
    except ValueError:
        raise ValueError(
            f"{name} holds the ragged list {brief(leaf)}: pass a tuple or dict of arrays"
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds {brief(leaf)}: pass a pytree of real numbers or arrays")
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN: pass numbers")
    return array


def check_fits(name: str, tree: PyTree) -> None:
    """Refuse whole numbers that JAX would wrap around."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray | np.integer) and leaf.dtype.kind in "iu":
            kind = jax.dtypes.canonicalize_dtype(leaf.dtype)
            lost = leaf != leaf.astype(kind)
            if lost.any():
                raise ValueError(
                    f"{name} holds {np.asarray(leaf)[lost][0]}, which does not fit {kind}: write "
                    "it as a float, or set JAX_ENABLE_X64=1"
                )


def _like(part: Array, template: Array) -> Array:
    if part.size == 1 == template.size:
        part = part.reshape(template.shape)
    if part.shape != template.shape:
        raise ValueError("shapes differ")
    # Whole numbers given for a float state become floats, so that they compile nothing new.
    if not jnp.issubdtype(template.dtype, jnp.floating):
        return part
    if is_traced(part):
        return part.astype(jax.dtypes.canonicalize_dtype(template.dtype))
    return part.astype(template.dtype)
