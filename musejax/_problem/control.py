"""What to solve when each stage offers several actions."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from musejax._base import limits
from musejax._base.arrays import namespace
from musejax._base.checks import flag, whole
from musejax._base.pytree import Number, PyTree, Stage, State, is_traced, static
from musejax._problem.node import Node, Pays, finite
from musejax._problem.noise import checked_noise
from musejax._problem.problem import Problem, require_choices, require_dates, state_size
from musejax._problem.user import (
    UserFunction,
    call_user,
    optional_function,
    real_scalar,
    takes,
    user_function,
)


class Taken(NamedTuple):
    """A state, and the action taken there. The engine steps, values and audits this pair."""

    state: PyTree
    action: Any
    earned: Any = None  # on the step to this state, if rewards depend on a step's outcome


class Actions(Node):
    """`max_a (reward_a + C_a)`. Every action is a way."""

    def __init__(self, count: int, sign: int) -> None:
        super().__init__(sign)
        self.options = self.ways = count
        self.names = tuple(f"action {a}" for a in range(count))

    def offers(self, problem: Pays, k: Stage, x: State) -> Float[Array, " options"]:
        assert isinstance(problem, Control)

        def offer(action: Int[Array, ""]) -> Float[Array, ""]:
            taken = self.taking(x, action)
            reward = finite(problem._paid(k, taken))
            if problem.allowed is None:
                return reward
            return jnp.where(problem._allows(k, taken), reward, -jnp.inf)

        return jax.vmap(offer)(jnp.arange(self.ways, dtype=jnp.int32))

    def taking(self, x: State, way: Number, only: Number = True) -> State:
        xp = namespace(only, way, x.action)
        return x._replace(action=xp.where(only, way, x.action).astype(np.int32))


class Control(Problem):
    r"""A Markov decision process: $\sup E[\sum_k f(k, X_k, a_k)]$ over the stages k = 1..horizon.

    At each stage one sees $X_k$, picks an action $a_k$ in `range(actions)`, and is paid the reward
    $f$. Then `step` gives the next state. `estimate`, `sample`, `fit_guide`, `bounds` and `decide`
    serve it as they serve a `Problem`.

    A guide is sharpest where at most three numbers of the state move freely and the others take
    few values, since it is then a grid. So keep a level of stock on whole units if you can. With
    discrete noise and up to a few million states, the guide is an exact table.

    Args:
        init: the state $X_0$, any pytree of arrays.
        step: `step(k, x, a, noise)` gives $X_k$ from $x = X_{k-1}$ and $a = a_{k-1}$, where $a_0$
            is 0. `k` and `a` are traced integers.
        reward: `reward(k, x, a)`, a scalar. One that depends on the outcome of the step that
            follows is `reward(k, x, a, after)`, of the next state, or `reward(k, x, a, after,
            noise)`. The problem then gets one more stage, at which the last of these is paid.
        horizon: the last stage, or None with a `discount`, as for `Problem`.
        actions: how many there are, from 2 to 256.
        allowed: `allowed(k, x, a)`, whether that action may be taken; or `allowed(k, x)`, with one
            entry for each. A state that allows none is an error. By default all are allowed.
        noise: as for `Problem`. The chances of a `Discrete` may be a function of `(k, x, a)`.
        factors: as for `Problem`.
        discount: as for `Problem`.
        minimize: whether the rewards are costs.
        decide_at_start: whether the first action is taken in `init` itself. $X_1$ is then `init`,
            and its reward is not discounted.

    Examples:
        >>> sell_two = Control(  # Five offers come, and there are two things to sell.
        ...     init={"offer": 0.0, "left": 2},
        ...     step=lambda k, x, a, z: {"offer": 5 + z, "left": x["left"] - a},
        ...     reward=lambda k, x, a: a * x["offer"],
        ...     horizon=5, actions=2, allowed=lambda k, x, a: a <= x["left"], noise=Normal(),
        ... )
    """

    allowed: UserFunction | None
    actions: int = static()

    def __init__(
        self,
        init: PyTree,
        step: Callable[..., PyTree],
        reward: UserFunction,
        horizon: int | None,
        *,
        actions: int,
        allowed: UserFunction | None = None,
        noise: PyTree = None,
        factors: UserFunction | None = None,
        discount: object = None,
        minimize: bool = False,
        decide_at_start: bool = False,
    ) -> None:
        actions = whole("actions", actions, minimum=2)
        limits.at_most("actions", actions, limits.ACTIONS, "actions")
        factors = optional_function("factors", factors)
        decide_at_start = flag("decide_at_start", decide_at_start)
        arguments = next((n for n in (3, 4, 5) if not callable(reward) or takes(reward, n)), 3)
        signature = f"({', '.join(['k', 'x', 'a', 'after', 'noise'][:arguments])})"
        step = user_function("step", step, "(k, x, a, noise)")
        reward = user_function("reward", reward, signature)
        super().__init__(
            init,
            Partial(_step, step),
            Partial(_of_both, reward),
            horizon,
            discount=discount,
            minimize=minimize,
            factors=factors and Partial(_of_state, factors),
        )
        self._set(init=Taken(self.init, np.zeros((), np.int32)), actions=actions)
        self._set(noise=checked_noise(noise, self.init, _chances))
        limits.check_problem("problem", horizon or 1, self.noise.size if self.noise else 1)
        self._set(allowed=None if allowed is None else _by_action(allowed))
        if arguments > 3:
            self._pay_by_outcome(step, reward, _earning if arguments == 4 else _earning_by_noise)
        if decide_at_start:
            self._set(step=Partial(_staying_first, self.step), _undiscounted=1)

    def _pay_by_outcome(self, step: UserFunction, reward: UserFunction, how: UserFunction) -> None:
        """A step notes what it earned in the state, and the next stage pays that."""
        last = np.asarray(self.horizon or 2**31 - 1, np.int32)
        undone = np.ones(()) if self._ending is None else 1 / (1 - self._ending)
        self._set(
            init=self.init._replace(earned=np.zeros(())),
            step=Partial(how, step, reward),
            reward=Partial(_earned, undone),
            allowed=Partial(_until, last, self.allowed),
            horizon=self.horizon and self.horizon + 1,
        )

    def _allows(self, k: Stage, x: Taken) -> Bool[Array, ""]:
        if self.allowed is None:
            return jnp.array(True)
        return call_user("allowed", self.allowed, k, x, self.actions)

    @property
    def _node(self) -> Node:
        return Actions(self.actions, -1 if self.minimize else 1)

    def given(self, k: Stage, x: PyTree, *, action: Any = 0) -> Self:
        """The problem of the stages after k, once `action` was taken in $X_k = x$.

        Args:
            k: a stage before the last. It may be traced.
            x: a state with the structure and shapes of the `init` that was passed.
            action: the action that the next step gets.

        Returns:
            A problem whose value leaves out the reward of stage k.
        """
        if not is_traced(action):
            action = np.int32(whole("action", action, minimum=0, maximum=self.actions - 1))
        return super().given(k, x if isinstance(x, Taken) else Taken(x, action))

    def as_state(self, name: str, x: PyTree) -> PyTree:
        state, action, _ = x if isinstance(x, Taken) else (x, 0, None)
        own = Problem.as_state(self._replace(init=self.init.state), name, state)
        return Taken(
            own, (jnp if is_traced(action) else np).asarray(action, np.int32), self.init.earned
        )


def own_numbers(problem: Problem) -> np.ndarray:
    """Which of a state's numbers its user wrote. The action, if any, is the next one."""
    own = state_size(problem._replace(init=own_state(problem.init)))
    return np.arange(state_size(problem)) < own


def own_state(x: PyTree) -> PyTree:
    """The state as its user wrote it."""
    return x.state if isinstance(x, Taken) else x


def earned(problem: Problem, k: Stage, x: State) -> Number:
    """What all of these states' offers share, and no other number of theirs shows."""
    if not isinstance(x, Taken) or x.earned is None:
        return 0
    return problem._horizon.discounted(k, problem.reward(k, x))


def require_stopping(problem: Problem, name: str, remedy: str) -> None:
    """For what serves neither actions, endless horizons nor extrapolation."""
    require_dates(problem, name)
    require_choices(problem, name)
    acts = problem._node.ways > 1
    if acts or not problem._horizon.is_finite:
        kind = "has actions" if acts else "has no last stage"
        raise ValueError(f"problem {kind}, which {name} does not serve: {remedy}")


def _step(step: Callable[..., PyTree], k: Stage, x: Taken, noise: PyTree) -> Taken:
    return Taken(step(k, x.state, x.action, noise), jnp.zeros((), jnp.int32))


def _staying_first(step: Callable[..., Taken], k: Stage, x: Taken, noise: PyTree) -> Taken:
    after = step(jnp.maximum(k, 2), x, noise)
    try:
        return jax.tree.map(
            lambda old, new: jnp.where(k == 1, old.reshape(jnp.shape(new)), new), x, after
        )
    except (TypeError, ValueError):
        return after  # The engine says what is wrong with its shapes.


def _earning(step: UserFunction, reward: UserFunction, k: Stage, x: Taken, noise: PyTree) -> Taken:
    return _earning_by_noise(step, lambda *args: reward(*args[:-1]), k, x, noise)


def _earning_by_noise(
    step: UserFunction, reward: UserFunction, k: Stage, x: Taken, noise: PyTree
) -> Taken:
    after = _step(step, k, x, noise)
    paid = call_user("reward", reward, jnp.maximum(k - 1, 1), x.state, x.action, after.state, noise)
    return after._replace(earned=jnp.where(k > 1, real_scalar("reward", paid), 0))


def _earned(undone: Number, k: Stage, x: Taken) -> Any:
    """It is paid a stage late, whose discount is undone."""
    return x.earned * undone


def _until(
    last: Number, allowed: UserFunction | None, k: Stage, x: Taken, actions: int
) -> Bool[Array, ""]:
    own = True if allowed is None else allowed(jnp.minimum(k, last), x, actions)
    return jnp.where(k > last, x.action == 0, own)


def _of_both(function: UserFunction, k: Stage, x: Taken) -> Any:
    return function(k, x.state, x.action)


def _of_state(function: UserFunction, k: Stage, x: Taken) -> Any:
    return function(k, x.state)


def _chances(probs: UserFunction) -> UserFunction:
    if takes(probs, 3):
        return Partial(_of_both, user_function("probs", probs, "(k, x, a)"))
    return Partial(_of_state, user_function("probs", probs, "(k, x)"))


def _by_action(allowed: Any) -> UserFunction:
    if takes(allowed, 3):
        return Partial(_one, user_function("allowed", allowed, "(k, x, a)"))
    return Partial(_from_mask, user_function("allowed", allowed, "(k, x)"))


def _one(allowed: UserFunction, k: Stage, x: Taken, actions: int) -> Bool[Array, ""]:
    return _flags(allowed(k, x.state, x.action), 1, "one boolean").reshape(())


def _from_mask(allowed: UserFunction, k: Stage, x: Taken, actions: int) -> Bool[Array, ""]:
    mask = _flags(allowed(k, x.state), actions, f"{actions} booleans, one for each action")
    return (mask.reshape(-1) & (jnp.arange(actions) == x.action)).any()


def _flags(value: Any, size: int, wanted: str) -> jax.Array:
    flags = jnp.asarray(value)
    if flags.size != size:
        raise ValueError(f"allowed returns shape {flags.shape}: return {wanted}")
    return flags.astype(bool)
