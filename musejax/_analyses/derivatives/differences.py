"""Slopes as differences of unbiased draws on shared noise.

A value is smooth in an input even where a payoff jumps, so this serves any problem.

A draw is quiet because its controls cancel most of its noise. Its slope is as quiet only if they
move with the input. So a grid is filled again at each point. Half of them are interpolated if that
errs less than the grid does: over a short step, or on the coarse grid of several normals. A network
is kept as it is. Any guide leaves the draws unbiased.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from musejax._analyses.derivatives.stencil import (
    ABOVE,
    BELOW,
    SURE,
    Input,
    Stencil,
    in_range,
    polynomial,
)
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._driver.task import immediate_reward
from musejax._engine import faults
from musejax._guides.family import Values
from musejax._guides.grid.induction import fit_grid
from musejax._guides.guide import Guide
from musejax._methods.extrapolation import with_errors
from musejax._methods.guided import Guided
from musejax._methods.method import Block, Method
from musejax._methods.sample import drawn
from musejax._problem.problem import Problem
from musejax._result.moments import Moments
from musejax._result.remaining import beyond

_TRIAL_DRAWS = 2**11  # at least
_TRIAL_SHARE = 16  # A longer run sees a smaller bias, so a trial takes one in so many of its draws.
_USUAL_DRAWS = 2**17  # of a run that has no `n`, to choose its steps for
_VAGUE = 0.01  # an error, as a share of the slope, at which an input's next scale is tried
MISFIT = 8  # times the centre's deviation, at which a changed guide is taken not to serve
_OUT_OF_RANGE = ValueError, OverflowError

Case = tuple[Problem, Method]


class Drawn(NamedTuple):
    values: Float[np.ndarray, "draws"]
    rule: Float[np.ndarray, "draws"]  # the same without audits
    finest: Float[np.ndarray, "draws"]  # the same without extrapolation
    apart: Float[np.ndarray, "draws"]  # as in `Measures`
    rounding: float  # what rounding the problem's numbers may move the value by


class Trials(NamedTuple):
    """Draws that choose how a run is made, and are no part of it. All have the same noise."""

    key: Array
    size: int  # of the run's blocks, whose programs they share
    n: float  # of the run, which may be infinite

    @property
    def run(self) -> int:
        return _USUAL_DRAWS if self.n == math.inf else int(self.n)

    def draw(self, case: Case) -> Drawn:
        count = min(max(_TRIAL_DRAWS, self.run // _TRIAL_SHARE), self.size)
        block = jax.device_get(drawn(*case, self.key, self.size, np.int32(count)))
        faults.raise_if_any(block.fault)
        values = block.values[:count].astype(float)
        rounding = np.abs(values).mean() * np.finfo(block.values.dtype).eps / 2
        grids = np.zeros((3, count)) if block.grids is None else block.grids[:, :count]
        return Drawn(
            values=values,
            rule=values if block.rule is None else block.rule[:count],
            finest=grids[0],
            apart=grids[2] if len(grids) > 2 else 0 * values,
            rounding=float(block.notes.rounding / count if block.notes else rounding),
        )


class _Tried(NamedTuple):
    stencil: Stencil
    cases: list[Case]
    # Of the highest derivative that is wanted, as a run would have them.
    noise: float
    bias: float
    slope: float


class _Exercised(ValueError):
    """A stencil reaches where the option is exercised at once, and the value bends abruptly."""

    side = ABOVE  # that leads away from there


class Differences:
    """The problems and guides at the points around one centre."""

    def __init__(
        self, centre: Case, as_drawn: Callable[[Problem], Problem], fit: Callable[[Problem], Method]
    ) -> None:
        self.centre = centre
        self._as_drawn = as_drawn
        self._fit = fit
        guide = centre[1].guide if isinstance(centre[1], Guided) else None
        self._grid = None if guide is None or guide.values.basis.is_learned else guide
        self.has_grid = self._grid is not None
        self._has_levels = len(centre[0]._parts) > 1  # of dates, for exercise at any time
        # A value that needs drifts changes exponentially, and too fast for a short stencil.
        self._is_steep = guide is not None and bool(guide.mixture.any_drifts)
        self._at_centre: Drawn | None = None
        self._chosen: dict[Input, list[Case]] = {}

    def cases(self, moving: Input, stencil: Stencil) -> list[Case]:
        return self._chosen.get(moving) or self._cases(stencil, stencil.problems(moving))

    def _cases(self, stencil: Stencil, stated: list[Problem]) -> list[Case]:
        centre, method = self.centre
        problems = [self._as_drawn(x) for x in stated]
        if stencil.fits_anew:
            return [(x, self._fit(x)) for x in problems]
        if self._grid is None or _only_starts_differ(centre, problems[-1]):
            return [(x, method) for x in problems]
        if not stencil.is_short and self._grid.values.basis.lattice is None:  # type: ignore[attr-defined]
            return [(x, method._replace(guide=_refilled(self._grid, x))) for x in problems]
        half = len(problems) // 2
        outer = [_refilled(self._grid, x) for x in problems[half:]]
        inner, far = stencil.places[:half], stencil.places[half:]
        shares = np.vander(inner, half + 1, increasing=True)[:, 1:] @ polynomial(far)
        guides = [_between(self._grid, outer, own) for own in shares] + outer
        return [(x, method._replace(guide=own)) for x, own in zip(problems, guides, strict=True)]

    def chosen(self, moving: Input, order: int, trials: Trials) -> Stencil:
        """Steps shrink until their bias is under the run's noise. The least error wins."""
        is_short = moving.is_smooth and order == 1 and self.has_grid and not self._has_levels
        is_short &= not self._is_steep
        if is_short and not moving.is_at_edge:
            return in_range(moving, is_short)[0]  # Its bias is small, and the run measures it.
        self._at_centre = self._at_centre or trials.draw(self.centre)
        trial = functools.partial(self._trial, moving, order, trials, self._at_centre)
        found: list[_Tried] = []
        for scale in moving.scales:
            for step in moving.steps(scale, is_short):
                try:
                    found.append(
                        _best_side(trial, Stencil(step, is_short=is_short), moving.is_at_edge)
                    )
                except _OUT_OF_RANGE as error:
                    failure = error
                    continue
                if found[-1].bias <= found[-1].noise:
                    break
            if found and found[-1].noise < _VAGUE * abs(found[-1].slope):
                break
        if not found:
            raise failure
        best = min(found, key=lambda tried: math.hypot(tried.noise, tried.bias))
        self._chosen[moving] = best.cases
        return best.stencil

    def _trial(
        self, moving: Input, order: int, trials: Trials, centre: Drawn, stencil: Stencil
    ) -> _Tried:
        stated = stencil.problems(moving)
        cases = self._cases(stencil, stated)
        found = [trials.draw(case) for case in cases]
        rounding = centre.rounding
        if self._has_levels and (here := immediate_reward(moving.moved(0.0))):
            _require_waiting(min(centre.finest.mean() - here, 0) - rounding, found, stated)
        apart = np.array([x.values for x in found]) - centre.values
        usual = MISFIT * (centre.rule.std() + rounding) + np.abs(apart.mean(axis=1)).max()
        if self.has_grid and not stencil.fits_anew and max(x.rule.std() for x in found) > usual:
            return self._trial(moving, order, trials, centre, stencil._replace(fits_anew=True))
        slope = Moments.of(stencil.weights(order) @ apart)
        # A shorter step would multiply the error of an extrapolation too.
        left = Moments.of(stencil.weights(order) @ [x.apart - centre.apart for x in found])
        noise = math.hypot(
            slope.stderr * (slope.n / trials.run) ** 0.5,
            rounding * stencil.gain(order),
            beyond(left.mean, SURE * left.stderr),
        )
        bias = stencil.bias(order, [*map(Moments.of, stencil.terms @ apart)], rounding, SURE)
        return _Tried(stencil, cases, noise, bias, slope.mean)


def _best_side(trial: Callable[[Stencil], _Tried], stencil: Stencil, is_at_edge: bool) -> _Tried:
    """Both sides if they serve, and else the smoother of those that do."""
    sides = [ABOVE, BELOW]
    if not is_at_edge:
        try:
            return trial(stencil)
        except _OUT_OF_RANGE as error:
            sides = [error.side] if isinstance(error, _Exercised) else sides
    found = []
    for side in sides[:-1]:
        with contextlib.suppress(*_OUT_OF_RANGE):
            found.append(trial(stencil._replace(side=side)))
    with contextlib.suppress(*_OUT_OF_RANGE if found else ()):
        found.append(trial(stencil._replace(side=sides[-1])))
    return min(found, key=lambda tried: (tried.bias, tried.noise))


def _require_waiting(least: float, found: list[Drawn], stated: list[Problem]) -> None:
    """Waiting must gain at least so much at each point, on the finest grid."""
    rewards = map(immediate_reward, stated)
    gains = [Moments.of(x.finest - reward) for x, reward in zip(found, rewards, strict=True)]
    if any(x.mean + SURE * x.stderr < least for x in gains):
        error = _Exercised(
            "the option is exercised at once on both sides: move its inputs a little"
        )
        error.side = ABOVE if gains[-1].mean > gains[-2].mean else BELOW
        raise error


class Points(NamedTuple):
    """What a run draws. Both tables apply to the points' draws less the centre's."""

    cases: list[Case]  # the centre first
    weights: Float[Array, "entries points"]
    terms: Float[Array, "terms points"]  # of each input in turn

    def draws(self, key: Array, n: int, count: Array) -> tuple[Block, jax.Array, jax.Array]:
        """The centre's, rows of the entries as `with_errors` gives them, and rows of the terms."""
        blocks = [drawn(*case, key, n, count) for case in self.cases]
        found = [(x.values, x.grids, x.fault) for x in blocks]
        entries, terms, fault = _combined(found, self.weights, self.terms)
        return blocks[0]._replace(fault=fault), entries, terms


@functools.partial(compiled, light=True)
def _combined(found: list[Any], weights: Array, terms: Array) -> tuple[Array, ...]:
    centre, *others = (with_errors(values, measures) for values, measures, _ in found)
    apart = jnp.stack([x - centre for x in others], axis=1)
    return weights @ apart, terms @ apart[0], jnp.stack([fault for *_, fault in found]).min()


def _only_starts_differ(problem: Problem, other: Problem) -> bool:
    """One grid serves all first states."""
    ours, theirs = (
        jax.tree.leaves(
            (x.step, x.reward, x.cash, x.cancel, x.noise, x._ending, getattr(x, "allowed", None))
        )
        for x in (problem, other)
    )
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def _refilled(guide: Guide, problem: Problem) -> Guide:
    """On the same points."""

    def filled(own: Guide, part: Problem) -> Guide:
        grids = own.values.basis
        values = fit_grid(own.timed(part), grids, own.values.coefficients.shape[-1])
        return own._replace(values=jax.device_get(values)._replace(basis=grids))

    return Guide.of_grids([*map(filled, guide.by_grid, problem._parts)])


def _between(centre: Guide, outer: list[Guide], shares: np.ndarray) -> Guide:
    """The centre's values, and these shares of how far the outer guides' lie from them."""

    def mixed(here: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return here + sum(
            float(share) * (x - here) for share, x in zip(shares, others, strict=True)
        )

    def one(own: Guide, *others: Guide) -> Guide:
        numbers = map(mixed, *(x.values[1:] for x in (own, *others)))
        return own._replace(values=Values(own.values.basis, *numbers))

    return Guide.of_grids([*map(one, centre.by_grid, *(x.by_grid for x in outer))])
