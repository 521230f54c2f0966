"""Whether a mean rests on paths too rare to be drawn, as that of a call on a wild asset does.

Nothing in the draws shows what they missed, so such paths are looked for. A path whose normals lie
at a distance R from zero stands for a chance of Φ(-R). Its *level* is the log of that chance times
its reward: about the log of what such paths add to the mean. A search climbs to the highest level
that lies beyond the draws' reach. If that matters, drifts must go there, or the problem is refused.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, State
from musejax._base.rows import first_largest, numbers
from musejax._engine.batch import Batch, default_tile
from musejax._guides.origin import along_fixed_noise
from musejax._problem.problem import Problem, has_declared_outcomes, has_directions

_USUAL_DRAWS = 1e5  # A shorter run has a wide error bar anyway, and is judged as one of so many.
# Paths out of reach matter if they add more than all of: so many standard errors, this share of the
# usual amounts, and this share of the first state's size. Less is the value of an option far out of
# the money, and a run that draws zero for it says so.
_ERRORS = 2
_SHARE = 1e-3
_LEAST = 1e-4
# The search moves the steps, and the normals of a step, in at most so many groups.
_STEP_GROUPS = 4
_NORMAL_GROUPS = 32
_STARTS = 6.0, 12.0, 24.0, 48.0, 64.0  # the distances that it begins at
_MOVES = 0.5, 1.5, 4.0
_ROUNDS = 4
_SPACING = 0.125  # of the points on a ray
_LANES = 256
# Undrifted paths call for a search if their largest number is this many times their top decile.
# A lognormal one is from a deviation of about 1.7 on, and goes out of reach at about 3.
_WILD = 20
_WIDENED = 3.0  # times the noise, under which a few paths show that from a deviation of 1 on
# So do drifted ones, if beyond one of these distances they find such a share of the highest level.
_SUSPECT = (4.25, 0.02), (5.5, 1e-4)
_GAP = 3.0  # Drifts reach a level if they come this near it. The draws' own noise does the rest.
_ROOM = 5.5  # deviations beyond its drift that a path may go, and where numbers must stay finite
_LARGEST = 1e150  # amount whose square the host can hold


class Unreached(ValueError):
    """A problem's mean rests on paths that its draws would not meet."""

    @classmethod
    def at(cls, distance: float, reason: str) -> "Unreached":
        return cls(
            f"the value rests on paths {distance:.0f} standard deviations out, {reason}; or check "
            "the vol, cap the payoff, or price the put and use parity"
        )


class Far(NamedTuple):
    """For one stage, the paths beyond the draws' reach that add most to its reward's mean."""

    stage: int  # counted from the first after the start
    distance: float
    level: float
    missed: float  # what all the paths beyond that reach add
    overflow: float  # the distance at which the reward passes what a float can hold
    is_discrete: bool  # whether declared outcomes alone lead there


def require_undrifted_reach(problem: Problem, draws: float = _USUAL_DRAWS) -> None:
    """For a method that has no drifts."""
    found = search(problem, draws) if _may_be_far(problem) else []
    if found and all(far.is_discrete for far in found):
        many = f"{draws:,.0f}" if draws < math.inf else "its"
        raise Unreached(
            f"the value rests on outcomes so rare that {many} draws cannot be expected to meet "
            "them: use mj.Guided() without paths=, which sums over them"
        )
    if found:
        reason = "which draws with no drift do not reach: use mj.Guided()"
        raise Unreached.at(max(far.distance for far in found), reason)


def _may_be_far(problem: Problem) -> bool:
    """A quick look, as a search takes seconds on many assets. Wider noise shows a heavy tail."""
    if not _has_paths(problem):
        return False
    if has_declared_outcomes(problem):
        return True
    amounts, sizes = _Paths(problem).widened()
    leaves_floats = not (np.isfinite(amounts + sizes) & (sizes > 0)).all()
    return leaves_floats or _is_wild(np.stack([amounts, sizes]))


def _has_paths(problem: Problem) -> bool:
    """Whether its normals can be steered to a reward."""
    return (
        has_directions(problem) and problem._node.chooses and problem.horizon > int(problem.start)
    )


def reaching_drifts(
    problem: Problem,
    rewards: Float[np.ndarray, "steps paths"],
    states: Float[np.ndarray, "steps+1 numbers paths"] | None,
    distances: Float[np.ndarray, "paths"],
) -> Float[np.ndarray, "needed"]:
    """The exploratory paths' drifts that the mean needs. Most problems need none.

    Drifts are given as `distances`: how far they carry a path by the horizon.
    """
    sizes = np.abs(np.where(np.isfinite(rewards), rewards, 0).astype(float))
    drifts, depths, levels = _proven_levels(sizes, distances)
    undrifted = distances == 0
    suspect = any(
        (levels[depths > depth] > levels.max() + math.log(share)).any() for depth, share in _SUSPECT
    )
    suspect = suspect or not sizes[:, undrifted].any() or _is_wild(sizes[:, undrifted])
    suspect = suspect or (states is not None and _is_wild(np.abs(states[1:, :, undrifted])))
    needed = np.zeros(drifts.shape, bool)
    for far in search(problem, _USUAL_DRAWS) if suspect else ():
        if far.is_discrete:
            continue  # The guide's controls sum over such outcomes.
        near = (levels[far.stage] > far.level - _GAP) & (depths[far.stage] > far.distance - 2)
        if far.overflow < depths[far.stage, near].max(initial=far.distance) + _ROOM:
            raise _overflow(far.distance)
        if not near.any():
            raise Unreached.at(
                far.distance,
                "which no drift reaches: drifts follow the first of the factors, evenly over the "
                "stages, so put the wild number first and space the dates evenly",
            )
        needed |= near
    return np.unique(drifts[needed])


def _overflow(distance: float) -> Unreached:
    if jnp.result_type(float) == np.float32:
        return Unreached.at(distance, "where float32 overflows: set JAX_ENABLE_X64=1")
    return Unreached.at(distance, "where numbers overflow: shorten the horizon")


def _log(x: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(x)


def _is_wild(sizes: np.ndarray) -> bool:
    """Whether any row has a heavy tail, among its entries above zero."""
    ordered = np.sort(np.where(np.isfinite(sizes), sizes, 0), axis=-1)
    top_decile = -1 - (ordered > 0).sum(-1, keepdims=True) // 10
    return bool((ordered[..., -1:] / _WILD > np.take_along_axis(ordered, top_decile, -1)).any())


def _proven_levels(sizes: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Drifts (n,), and the distances and levels (stages, n) that their paths show them to reach.

    If a share p of the paths with a drift of D pass a reward, then undrifted ones do so with a
    chance of at least Φ(Φ⁻¹(p) - D), by the lemma of Neyman and Pearson.
    """
    shares = np.array([0.1, 0.25, 0.5])
    drifts = np.unique(distances)
    groups = (sizes[:, distances == drift] for drift in drifts)
    passed = np.hstack([np.quantile(own, 1 - shares, axis=1, method="lower").T for own in groups])
    shares = np.resize(shares, passed.shape[1])
    drifts = drifts.repeat(shares.size // drifts.size)
    by_stage = np.sqrt(np.arange(1, len(sizes) + 1) / len(sizes))[:, None]
    depths = np.abs(drifts) * by_stage - scipy.special.ndtri(shares)
    return drifts, depths, _log(passed) + scipy.special.log_ndtr(-depths)


def search(problem: Problem, draws: float) -> list[Far]:
    """The paths that matter and that so many undrifted draws do not reach, as far as it finds."""
    if not _has_paths(problem):
        return []
    draws = draws if _USUAL_DRAWS < draws < math.inf else _USUAL_DRAWS
    paths = _Paths(problem)
    steps, normals = paths.shape
    directions = np.vstack([np.eye(normals), np.full(normals, normals**-0.5)])
    directions = np.vstack([directions, -directions])[:, None] * np.full((steps, 1), steps**-0.5)
    starts = paths.seen(np.concatenate([distance * directions for distance in _STARTS]))
    usual = paths.usual_amounts()
    highest = max(_log(usual.mean(1).max()), starts.levels.max())
    first = np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(problem.init)]).astype(float)
    size = np.abs(first[np.isfinite(first)]).max(initial=0) or 1
    error = usual.std(1).max() / draws**0.5
    least = max(_ERRORS * error, _SHARE * usual.mean(1).max(), _LEAST * size)

    rays = []
    chance = 1 / draws
    by_start = (np.split(x, len(_STARTS), axis=1) for x in (starts.levels, starts.amounts))
    for distance, own, amounts in zip(_STARTS, *by_start, strict=True):
        # About the most that the paths between the last start and this one can add.
        if np.nan_to_num(amounts).max() * chance > least:
            rays.append(directions[own.max(0).argmax()])
        chance = scipy.special.ndtr(-distance)
        # Climbing is for a reward that grows exponentially. A slower one gains little by it.
        if own.max() - scipy.special.log_ndtr(-distance) <= highest + distance:
            continue
        for stage in {int(own.max(1).argmax()), len(own) - 1}:
            best = directions[own[stage].argmax()]
            rays += [best, _climbed(paths, distance * best, stage)]
    overflown = np.isinf(starts.sizes).any(0).reshape(len(_STARTS), -1).any(0)
    rays += list(directions[overflown][:_NORMAL_GROUPS])
    if not rays:
        return []
    found: list[Far] = []
    for ray in np.unique(rays, axis=0):
        seen = paths.seen(np.arange(0, _STARTS[-1] + _SPACING, _SPACING)[:, None, None] * ray)
        found += _far_along(seen, draws, paths.is_discrete(ray))
    found = sorted((far for far in found if far.missed > least), key=lambda far: far.level)
    return list({(far.stage, far.is_discrete): far for far in found}.values())


class _Seen(NamedTuple):
    """What some paths met."""

    amounts: Float[np.ndarray, "steps paths"]  # NaN where the problem's functions fail
    sizes: Float[np.ndarray, "steps paths"]  # the largest of the amount and the state's numbers
    distances: Float[np.ndarray, "steps paths"]

    @property
    def levels(self) -> np.ndarray:
        return _log(np.nan_to_num(self.amounts)) + scipy.special.log_ndtr(-self.distances)


def _far_along(ray: _Seen, draws: float, is_discrete: bool) -> list[Far]:
    """For each stage at which the paths out of reach add more than the others' error."""
    beyond = scipy.special.ndtr(-ray.distances)
    is_far = beyond < 1 / draws
    chances = -np.diff(beyond, append=0.0)
    amounts = np.nan_to_num(ray.amounts)
    changes = np.abs(amounts - amounts[:, :1])
    missed = (changes * chances * is_far).sum(1)
    errors = np.hypot.reduce(changes * np.sqrt(chances * ~is_far / draws), axis=1)
    levels = np.where(is_far, ray.levels, -np.inf)
    # Where numbers overflow while they still outgrow their rarity, the mean lies further out.
    fails = np.isnan(ray.amounts)
    weights = _log(ray.sizes + 1e-300) + scipy.special.log_ndtr(-ray.distances)
    is_huge = ray.sizes > np.finfo(jnp.result_type(float)).max ** 0.5
    rising = is_huge[:, 1:-1] & (weights[:, 1:-1] > weights[:, :-2])
    cut_off = fails[:, 2:] & ~fails[:, 1:-1] & rising
    if cut_off.any():
        raise _overflow(ray.distances[:, 2:][cut_off].min())
    overflows = (fails & (is_huge.cumsum(1) > 0)) | (amounts > _LARGEST)
    overflow = np.where(overflows, ray.distances, np.inf).min(1)
    return [
        Far(k, ray.distances[k, point], levels[k, point], missed[k], overflow[k], is_discrete)
        for k, point in enumerate(levels.argmax(1))
        if missed[k] > _ERRORS * errors[k]
    ]


def _climbed(paths: "_Paths", point: np.ndarray, stage: int) -> np.ndarray:
    """The direction of a higher level nearby. It takes no derivative, which a jump would lack."""
    lengths = np.concatenate([[0], _MOVES, -np.array(_MOVES)])
    axes = np.eye(point.size).reshape(-1, *point.shape)
    for _ in range(_ROUNDS):
        moved = point + (lengths[:, None, None, None] * axes).reshape(-1, *point.shape)
        levels = paths.seen(moved).levels[stage]
        # Each number's best move is taken at once, unless the best single move gains more.
        together = lengths[levels.reshape(lengths.size, -1).argmax(0)].reshape(point.shape)
        rivals = np.stack([moved[levels.argmax()], point + together, point + together / 2])
        point = rivals[paths.seen(rivals).levels[stage].argmax()]
    return point / max(float(np.linalg.norm(point)), 1e-300)


class _Paths:
    """Paths of given normals. A point has one number for each group of steps and of normals."""

    def __init__(self, problem: Problem) -> None:
        assert problem.noise is not None
        self._problem = jax.device_put(problem)
        self._start = int(problem.start)
        self._lanes = min(_LANES, default_tile(problem))
        self._discrete = problem.noise.discrete
        self._steps = _grouped(problem.horizon - self._start, _STEP_GROUPS)
        self._normals = _grouped(problem.noise.size, _NORMAL_GROUPS)
        self.shape = self._steps.shape[1], self._normals.shape[1]

    def seen(self, points: np.ndarray) -> _Seen:
        squares = self._steps**2 @ (points**2).sum(2).T
        amounts, sizes = self._follow(points, spread=0.0)
        return _Seen(amounts, sizes, np.sqrt(squares.cumsum(0)))

    def usual_amounts(self) -> np.ndarray:
        """Those of paths as they are drawn."""
        return np.nan_to_num(self._follow(np.zeros((self._lanes, *self.shape)), spread=1.0)[0])

    def widened(self) -> np.ndarray:
        return self._follow(np.zeros((self._lanes, *self.shape)), spread=_WIDENED)

    def is_discrete(self, direction: np.ndarray) -> bool:
        shares = self._normals**2 @ (direction**2).sum(0)
        return bool(shares[~self._discrete].sum() < 0.1)

    def _follow(self, points: np.ndarray, spread: float) -> np.ndarray:
        padded = np.pad(points, ((0, -len(points) % self._lanes), (0, 0), (0, 0)))
        tiles = np.split(np.moveaxis(padded, 0, -1), len(padded) // self._lanes, axis=-1)
        # The same shapes for any start, so that one program serves all.
        unused = _STEP_GROUPS - self.shape[0]
        steps = np.pad(self._steps, ((self._start, 0), (0, unused)))
        tiles = [np.pad(tile, ((0, unused), (0, 0), (0, 0))) for tile in tiles]
        found = [
            _amounts(self._problem, steps, self._normals, x, np.float32(spread)) for x in tiles
        ]
        return np.concatenate(found, axis=-1, dtype=float)[:, self._start :, : len(points)]


def _grouped(count: int, most: int) -> np.ndarray:
    """Orthonormal columns (count, groups), each even over some neighbours."""
    groups = min(count, most)
    members = (np.arange(count) * groups // count)[:, None] == np.arange(groups)
    return members / np.sqrt(members.sum(0))


# It runs on a few paths, so optimising it would take longer than it saves.
@functools.partial(compiled, light=True)
def _amounts(
    problem: Problem,
    steps: Float[Array, "horizon step_groups"],
    normals: Float[Array, "normals normal_groups"],
    points: Float[Array, "step_groups normal_groups lanes"],
    spread: Float[Array, ""],
) -> Float[jax.Array, "2 horizon lanes"]:
    """The amounts and sizes of `_Seen`, on paths that go on for as long as they may."""
    batch = Batch(problem)
    node = batch.node
    lanes = points.shape[-1]

    def shifted(k: jax.Array, noise: jax.Array) -> jax.Array:
        shift = normals @ jnp.tensordot(steps[k - 1], points, 1)
        return spread * noise + shift.reshape(noise.shape)

    def arrive(k: jax.Array, x: State, offers: jax.Array, has_ended: jax.Array) -> PyTree:
        # Before the last stage, a loss that going on would avoid does not count.
        amount = jnp.abs(jnp.where(k == problem.horizon, node.last(offers), node.value(offers)))
        amount = jnp.where(has_ended, 0, jnp.where(jnp.isfinite(amount), amount, jnp.nan))
        state = jnp.where(numbers(x) == numbers(batch.start(1)), 0, jnp.abs(numbers(x)))
        size = jnp.fmax(amount, jnp.nanmax(state, axis=0))
        option = node.choose(offers)
        is_live = k > problem.start
        has_ended |= is_live & (option >= node.ways) & node.is_settled(offers, option, -jnp.inf)
        first_allowed = first_largest(1.0 * (offers[: node.ways] > -jnp.inf))
        return node.taking(x, first_allowed, is_live), has_ended, jnp.stack([amount, size])

    found = along_fixed_noise(batch, batch.start(lanes), shifted, arrive, jnp.zeros(lanes, bool))
    return jnp.moveaxis(found, 1, 0)
