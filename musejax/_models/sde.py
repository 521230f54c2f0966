"""A diffusion as its user writes it: its checks, its discount, and a trial of its paths."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import detached, product, require
from musejax._base.checks import Array, brief, floats
from musejax._base.compile import compiled
from musejax._base.functions import traced
from musejax._base.jaxprs import Flow, array_type, walk
from musejax._base.pytree import Stage, State, is_traced, static
from musejax._market.correlation import correlation
from musejax._market.curve import CurveLike
from musejax._market.dates import DAY
from musejax._market.inputs import read_rate, warn_if_percent
from musejax._market.labels import Labels, align, asset_labels, row_labels
from musejax._models.model import Grid, PerAsset, Process
from musejax._models.splitting import Dynamics, Survey, Vector
from musejax._models.stepped import Normals, Scalar, Span, Stepped, SteppedModel
from musejax._problem.user import WITHOUT_STAGE, UserFunction, call_user, user_function

# By default: the fewest sub-steps up to the last date, and in a year.
_IN_ALL = 32
_A_YEAR = 16
_TRIAL_PATHS = 256
_MOST_TRIAL_WORK = 2**13  # sub-steps times turns times numbers
_BLOWN_UP = 1e4  # times a number's size today


class SDE(SteppedModel):
    r"""Any diffusion: $dX = \text{drift}(t, X)\,dt + \text{diffusion}(t, X)\,dW$.

    Write the functions in JAX, under the pricing measure, for a time in years and one state of
    shape (m,). They may have kinks, and jumps in time. The contract's state is `X`, or with a rate
    that is a function `(X, discount factor)`.

    Steps are not exact: the scheme is of weak order two. `estimate` prices at several step sizes on
    shared noise, extrapolates, and shortens the steps until what remains is small beside the
    standard error. `Result.remaining_bias` reports that, and `interval()` includes it.

    Roots and powers need no guard. Where a number's diffusion vanishes or ends at some level, as
    `jnp.sqrt(x)` and `(x + 0.03) ** 0.7` do, its noise never takes it past that level. It stays
    there unless its drift moves it. A path that blows up, or that the drift takes to where a
    function is undefined, is an error.

    `greeks` gives delta, gamma and theta. For a parameter of the functions, use `sensitivity`.

    Args:
        init: `X` today: one number, or m.
        drift: `drift(t, X)`, of shape (m,).
        diffusion: `diffusion(t, X)`, of shape (m,) for one Brownian motion each, or (m, q). A
            sub-step calls it about 3 q + 2 m times. If it is written elementwise on the whole of
            `X`, as `0.3 * X ** 0.8` is, 5 calls serve any m.
        rate: what discounts, continuously compounded: one number, a `Curve`, or `rate(t, X)`, which
            is integrated along the path. Add a hazard rate to it for a claim that a default ends.
        corr: between the Brownian motions, as for `GBM`.
        spots: `spots(X)`, what payoffs and barriers see: one number or several. By default, `X`.
        substeps: fixes how many equal steps lead from one date to the next. The value is then that
            of those steps, and `remaining_bias` still measures their error. Without it the
            refinement starts from enough to keep each within a 16th of a year and a 32nd of the
            time to the last date.

    Examples:
        >>> cev = SDE(100, lambda t, x: 0.05 * x, lambda t, x: 2 * jnp.sqrt(x), rate=0.05)
        >>> cir = SDE(
        ...     0.03,
        ...     drift=lambda t, r: 0.5 * (0.04 - r),
        ...     diffusion=lambda t, r: 0.1 * jnp.sqrt(r),
        ...     rate=lambda t, r: r[0],
        ... )
    """

    init: Float[Array, " numbers"]
    rate: Any
    corr: Array | None
    spots: UserFunction | None
    _dynamics: Dynamics
    _survey: Survey
    _count: int = static()  # of the spots
    _labels: Labels = static()
    _negative_spots = None
    _name = "SDE"

    def __init__(
        self,
        init: ArrayLike,
        drift: UserFunction,
        diffusion: UserFunction,
        *,
        rate: CurveLike | UserFunction = 0.0,
        corr: ArrayLike | None = None,
        spots: UserFunction | None = None,
        substeps: int | None = None,
    ) -> None:
        limits.length_at_most("init", init, limits.ASSETS, "numbers")
        x = floats("init", init, max_ndim=1).reshape(-1)
        if not x.size:
            raise ValueError("init is empty: pass at least one number")
        labels = asset_labels(init)
        self._read_substeps(substeps)
        self._set(init=x, _labels=labels if spots is None else None, spots=None, _count=x.size)

        drift = user_function("drift", drift, "(t, x)")
        _check_vector("drift", drift, x, f"return shape ({x.size},), like init")
        diffusion = user_function("diffusion", diffusion, "(t, x)")
        shape, mixing = _studied("diffusion", diffusion, DAY, x)
        is_matrix = len(shape) == 2 and shape[0] == x.size and shape[1] > 0
        if not is_matrix:
            remedy = f"return shape ({x.size},) for one Brownian motion each, or ({x.size}, q)"
            _check_vector("diffusion", diffusion, x, remedy)
        motions = shape[1] if is_matrix else x.size
        self._set(corr=_read_corr(corr, motions, None if is_matrix else labels))
        is_separate = not is_matrix and (mixing < _Mixing.OTHERS or x.size == 1)
        mixer = correlation(self.corr, motions)
        self._set(_dynamics=Dynamics(drift, diffusion, mixer, motions, is_matrix, is_separate))

        if callable(rate):
            self._set(rate=user_function("rate", rate, "(t, x)"))
            shape = _studied("rate", self.rate, DAY, x)[0]
            if math.prod(shape) != 1:
                raise ValueError(f"rate returns shape {shape}: return one number, such as x[0]")
        else:
            self._set(rate=read_rate("rate", rate))
        if spots is not None:
            self._set(spots=user_function("spots", spots, "(x)"))
            shape = _studied("spots", self.spots, x)[0]
            if len(shape) > 1 or 0 in shape:
                raise ValueError(f"spots returns shape {shape}: return one number, or a flat array")
            self._set(_count=math.prod(shape))
        self._check_today()

    def _check_today(self) -> None:
        functions = self._dynamics, self.rate if callable(self.rate) else None, self.spots
        functions = traced(functions, lambda found: _values(*found, DAY, self.init))
        values, survey = _surveyed(detached(functions), detached(self.init))
        if not is_traced(survey):
            values, survey = jax.tree.map(np.float64, (values, survey))
        for name, value in values.items():
            require(f"{name} at init", value, np.isfinite, "return finite numbers")
        if "rate" in values:
            warn_if_percent("rate at init", values["rate"], above=1.0)
        self._set(_survey=survey)

    @property
    def _assets(self) -> int:
        return self._count

    def _lacks(self, name: str) -> str | None:
        return None if name == "spot" else "an SDE's vol and rate are inside its own functions"

    def _enough_substeps(self, longest: float, horizon: float) -> float:
        return longest * max(_A_YEAR, _IN_ALL / horizon)

    def _sized(self, grid: np.ndarray, is_watched: bool = False) -> Self:
        model = super()._sized(grid, is_watched)
        if grid.any() and not is_traced(model):
            model._try_paths(grid)
        return model

    def _process(self, grid: Grid) -> tuple[Process, State]:
        along_path = self.rate if callable(self.rate) else None
        process = _Scheme(
            **self._stepping(grid, self.rate if along_path is None else np.zeros(())),
            dynamics=self._dynamics,
            survey=self._survey,
            short_rate=along_path,
            view=self.spots,
        )
        return process, self.init if along_path is None else (self.init, np.ones(()))

    def _try_paths(self, grid: np.ndarray) -> None:
        """A few paths, so that the usual ways to fail get an error that says where and why."""
        assert self.substeps is not None
        count = math.ceil(grid.max() / np.diff(grid).max() * self.substeps)
        years = grid.max() / count
        turns = 1 if self._dynamics.is_separate else self._dynamics.motions
        count = min(count, math.ceil(_MOST_TRIAL_WORK / (turns * self.init.size)))
        single = self._replace(substeps=1, _is_watched=False)
        process: Any
        process, init = single._process(np.array([[0, years]]))
        process = traced(process, lambda p: p.is_sound(p.step(1, init, jnp.zeros(p.columns))))
        times, states = jax.device_get(_trial(process, init, np.int32(count)))
        if is_traced(times) or np.isinf(times.min()):
            return
        t = times.min()
        x = states[times.argmin()]
        where = f"at t = {t:.3g} from x = {brief([float(f'{number:.3g}') for number in x])}"
        if (np.abs(x) > _BLOWN_UP * self._survey.size).any():
            raise ValueError(
                f"a path of the SDE blows up {where}: pass a drift and a diffusion that grow more "
                "slowly, or if the true process stays finite, more substeps"
            )
        raise ValueError(
            f"{process.culprit(t, x, years)} is NaN or infinite on a path of the SDE, {where}: "
            "define it wherever drift and diffusion can lead, or keep the path from there"
        )


class _Scheme(Stepped):
    dynamics: Dynamics
    survey: Survey
    short_rate: UserFunction | None  # With one, the state is (X, discount factor).
    view: UserFunction | None  # the user's `spots`
    in_logs = False

    @property
    def columns(self) -> int:
        return self.dynamics.motions

    def _numbers(self, x: State) -> Vector:
        return x if self.short_rate is None else x[0]

    def substep(self, span: Span, path: State, normals: Normals) -> State:
        t = span.any_time(normals)
        before = self._numbers(path)
        after = self.dynamics.substep(self.survey, span, t, before, normals)
        if self.short_rate is None:
            return after
        rates = [jnp.asarray(self.short_rate(t, x), float).reshape(()) for x in (before, after)]
        return after, path[1] * jnp.exp(-span.years * (rates[0] + rates[1]) / 2)

    def variance(self, span: Span, before: State, after: State, aside: PerAsset) -> PerAsset:
        t = span.start + span.years / 2
        x = (self._numbers(before) + self._numbers(after)) / 2

        def of_spots(x: Vector) -> Float[jax.Array, "assets motions"]:
            return jax.vmap(jax.linearize(self._seen, x)[1], 1, 1)(self.dynamics.loadings(t, x))

        if self.dynamics.is_separate and self.view is None:
            middle, moved = (self.dynamics.diffusion_at(t, at)[:, 0] ** 2 for at in (x, x + aside))
        else:
            moves = of_spots(x)
            middle = (moves**2).sum(1)
            noises = moves * (aside / jnp.maximum(middle, 1e-30))[:, None]
            states = x + product(noises, self.dynamics.loadings(t, x).T)
            moved = (jnp.diagonal(jax.vmap(of_spots)(states)) ** 2).sum(0)
        # That state may lie beyond an edge, where the diffusion is not defined.
        return span.years * jnp.fmax(moved, middle / 4)

    def spots(self, k: Stage, x: State) -> PerAsset:
        return self._numbers(x) if self.view is None else self._seen(self._numbers(x))

    def _seen(self, x: Vector) -> PerAsset:
        if self.view is None:
            return x
        return jnp.asarray(self.view(jnp.asarray(x, float)), float).reshape(-1)

    def is_sound(self, x: State) -> jax.Array:
        numbers = *jax.tree.leaves(x), self.spots(0, x)
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in numbers]).all()

    def discount(self, k: Stage, x: State) -> Scalar:
        # A put or a digital would hide a path that has blown up.
        discount = super().discount(k, x) * jnp.where(self.is_sound(detached(x)), 1, jnp.nan)
        return discount if self.short_rate is None else discount * x[1]

    def discount_at(self, time: Scalar, x: State) -> Scalar:
        return super().discount_at(time, x) if self.short_rate is None else x[1]

    @property
    def has_factors(self) -> bool:
        return self.view is not None or self.short_rate is not None

    def factors(self, k: Stage, x: State) -> Float[jax.Array, "factors"]:
        hidden = [] if self.view is None else [self._numbers(x)]
        discount = [] if self.short_rate is None else [jnp.reshape(x[1], 1)]
        return jnp.concatenate([jnp.zeros(0), *hidden, *discount])

    def culprit(self, t: float, x: np.ndarray, years: float) -> str:
        """The first function that fails in this state, or else within a sub-step's reach of it."""
        here = jnp.asarray(t, float), jnp.asarray(x, float)
        noise = np.sqrt(years) * np.abs(self.dynamics.loadings(*here)).sum(1)
        drifted = x + years * self.dynamics.drift_at(*here)
        for time, at in [(t, x), *((t + years, drifted + n * noise) for n in (0, 1, -1, 4, -4))]:
            for name, value in _values(self.dynamics, self.short_rate, self.view, time, at).items():
                if not np.isfinite(value).all():
                    return name
        return "drift or diffusion"


def _values(
    dynamics: Dynamics, rate: UserFunction | None, spots: UserFunction | None, t: Any, x: Array
) -> dict[str, jax.Array]:
    """Of each of the user's functions, by name."""
    t, x = jnp.asarray(t, float), jnp.asarray(x, float)
    values = {"drift": dynamics.drift_at(t, x), "diffusion": dynamics.diffusion_at(t, x)}
    values |= {} if rate is None else {"rate": jnp.asarray(rate(t, x), float)}
    return values | ({} if spots is None else {"spots": jnp.asarray(spots(x), float)})


@functools.partial(compiled, light=True)
def _surveyed(functions: tuple[Any, ...], init: Array) -> tuple[dict[str, jax.Array], Survey]:
    t, init = jnp.asarray(DAY, float), jnp.asarray(init, float)
    dynamics, rate, spots = functions
    return _values(dynamics, rate, spots, t, init), dynamics.survey(t, init)


@functools.partial(compiled, light=True)
def _trial(process: _Scheme, init: State, count: Array) -> tuple[jax.Array, jax.Array]:
    """For each path: the time of its first step that fails, or infinity, and its state then."""
    years = process.lengths[0, 0]

    def advance(i: jax.Array, carried: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        def one(failed: Scalar, x: State, normals: Normals) -> tuple[Scalar, State]:
            after = process.substep(Span(i * years, years, i), x, normals)
            failed = jnp.where(process.is_sound(after), failed, jnp.minimum(failed, i * years))
            return failed, jax.tree.map(lambda *ends: jnp.where(failed < jnp.inf, *ends), x, after)

        key = jax.random.fold_in(jax.random.key(0), i)
        return jax.vmap(one)(*carried, jax.random.normal(key, (_TRIAL_PATHS, process.columns)))

    first = jnp.asarray(jnp.inf, float), jax.tree.map(lambda leaf: jnp.asarray(leaf, float), init)
    first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_TRIAL_PATHS, *leaf.shape)), first)
    failed, x = lax.fori_loop(jnp.int32(0), count, advance, first)
    return failed, process._numbers(x)


class _Mixing(Flow[int]):
    """Which of the state's numbers each entry of an array depends on."""

    NONE, OWN, OTHERS = range(3)
    # The operations that mix entries and yet keep an array's shape, by how their names begin.
    _MIXERS = "cum", "dot", "dynamic", "fft", "gather", "pad", "rev", "scatter", "sort"

    def constant(self, value: Any) -> int:
        return self.NONE

    def operation(self, equation: JaxprEqn, args: list[int]) -> Sequence[int]:
        moving = [x for x, arg in zip(equation.invars, args, strict=True) if arg]
        shapes = {array_type(x).shape for x in (*moving, *equation.outvars)}
        mixes = moving and (len(shapes) > 1 or equation.primitive.name.startswith(self._MIXERS))
        return [self.OTHERS if mixes else self.join(args)] * len(equation.outvars)

    def join(self, facts: Sequence[int]) -> int:
        return max(facts, default=self.NONE)


def _studied(name: str, function: Any, *args: Any) -> tuple[tuple[int, ...], int]:
    """The shape that a function returns, and its `_Mixing` of the state, which comes last."""

    def as_array(*args: jax.Array) -> jax.Array:
        value = call_user(name, function, *args, remedy=WITHOUT_STAGE)
        try:
            if value is None or jnp.iscomplexobj(value := jnp.asarray(value)):
                raise TypeError
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} returns {type(value).__name__}: return one array of real numbers"
            ) from None
        return value

    types = [jax.ShapeDtypeStruct(np.shape(arg), jnp.result_type(float)) for arg in args]
    try:
        program, value = jax.make_jaxpr(as_array, return_shape=True)(*types)
    except (TypeError, ValueError, IndexError) as error:
        if str(error).startswith(f"{name} "):
            raise
        cause = brief(str(error).splitlines()[0])
        raise type(error)(
            f"{name} fails on a state of shape {np.shape(args[-1])}, with {cause}: write it for "
            "one state with init's numbers"
        ) from error
    inputs = [_Mixing.NONE] * (len(args) - 1) + [_Mixing.OWN]
    return value.shape, walk(program, inputs, _Mixing())[0]


def _check_vector(name: str, function: UserFunction, x: Array, remedy: str) -> None:
    """One number may serve all entries, if it does not depend on the state."""
    shape, mixing = _studied(name, function, DAY, x)
    if shape != x.shape and not (shape == () and (x.size == 1 or mixing == _Mixing.NONE)):
        raise ValueError(f"{name} returns shape {shape}: {remedy}")


def _read_corr(corr: ArrayLike | None, motions: int, order: Labels) -> Array | None:
    read = None if corr is None else floats("corr", corr, max_ndim=2)
    if read is None or not read.ndim:
        return read
    if read.shape != (motions, motions):
        raise ValueError(
            f"corr has shape {read.shape}, but diffusion has {motions} Brownian motion(s): pass "
            f"one number, or a ({motions}, {motions}) matrix"
        )
    order = order or asset_labels(corr)
    read = align("corr", read, asset_labels(corr), order)
    return align("corr", read, row_labels(corr), order, axis=0)
