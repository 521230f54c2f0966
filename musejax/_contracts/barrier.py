"""Barriers: clauses that end an option's, or start them, once a spot reaches a level."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, detached, namespace, nan_unless, require, row
from musejax._base.checks import Array, flag, floats
from musejax._base.pytree import Frozen, Number, PyTree, Stage, State, is_traced, static
from musejax._contracts.bridge import Bridge, bridge_breaks
from musejax._contracts.clauses import Clauses, Date, Factors, Move, Position, Rules
from musejax._contracts.exercise import Exercise, floor_by_sign
from musejax._market.labels import Labels, align, asset_labels, common_order
from musejax._models.model import BaseModel, Grid, PerAsset, Process

# A knock-out's status is higher at the stage at which it has just ended. It then says when that is
# paid for, and at which level the holder exercised, if at any: see `KnockOut._after_the_end`.
ALIVE = 0
GONE = -1
WAITING = 1  # a knock-in's status until the barrier is met
_INSIDE = 4  # roundings between a barrier and the last spot that has not met it


class Barrier(Frozen):
    """Knocks an option out, or in, once any spot is at or below `down`, or at or above `up`.

    Pass it to `bermudan` or `american`. The option's state is then `(market, status)`, where
    status 0 means that it may be exercised. `given` and `decide` take the market's state alone for
    such an option. A knock-in that still waits has status 1, so for that state pass
    `option.init._replace(market=spots)`. Spots before today are not known: leave the barrier out
    of an option that has been knocked in already.

    Args:
        down: the lower level: one for all assets, or one for each.
        up: the upper level. Give either level, or both.
        continuous: whether the spots are watched at all times. If not, they are watched on the
            option's dates, and today if that is one, under any model. If so, one more normal
            decides whether the Brownian bridge met the barrier. That is exact under `GBM` with one
            asset or independent ones. Under `SDE`, `Heston` and `LocalVol`, on any assets, its
            error is part of the sub-steps', and is measured. Other models are refused.
        rebate: what is paid at the moment of the knock-out. The holder of an American option
            exercises just before that, where it pays more. With several assets the others then
            count as they end that step, so `lower_bound` may be high in proportion to the step.
        knock_in: whether the option may be exercised only once the barrier has been met, on that
            same date too. If it never is, the rebate is paid on the last date.

    Examples:
        >>> model, barrier = mj.GBM(100, 0.2, 0.05), mj.Barrier(up=115.0)
        >>> option = mj.bermudan(model, mj.Put(100), np.arange(1, 51) / 50, barrier=barrier)
    """

    down: Array | None
    up: Array | None
    rebate: Array | None
    continuous: bool = static()
    knock_in: bool = static()
    _labels: tuple[Labels, Labels] = static()

    def __init__(
        self,
        *,
        down: ArrayLike | None = None,
        up: ArrayLike | None = None,
        continuous: bool = False,
        rebate: ArrayLike = 0.0,
        knock_in: bool = False,
    ) -> None:
        if down is None and up is None:
            raise TypeError("Barrier has no level: pass down=, up= or both")
        self._set(continuous=flag("continuous", continuous), knock_in=flag("knock_in", knock_in))
        for name, given in ("down", down), ("up", up):
            level = None if given is None else floats(name, given, max_ndim=1)
            self._set(**{name: level})
        rebate = floats("rebate", rebate, max_ndim=0)
        rebate = checked("rebate", rebate, lambda r: r >= 0, "pass an amount of 0 or more")
        self._set(rebate=rebate if is_traced(rebate) or rebate else None)
        self._set(_labels=(asset_labels(down), asset_labels(up)))

    def _fitted(self, order: Labels, assets: int) -> "Barrier":
        """With its levels in the order of the assets, or an error if they do not fit."""
        levels = {}
        own = dict(zip(("down", "up"), self._labels, strict=True))
        order = order or common_order({"the model": None, **own})
        for name, labels in own.items():
            level = getattr(self, name)
            if level is None:
                continue
            if level.ndim and level.size != assets:
                raise ValueError(
                    f"{name} has {level.size} levels for {assets} asset(s): pass one, or one each"
                )
            levels[name] = align(name, level, labels, order) if level.ndim else level
        if len(levels) == 2:
            down, up = detached(levels["down"]), detached(levels["up"])
            if is_traced(levels):
                levels["down"] = nan_unless((down < up).all(), levels["down"])
            elif (down >= up).any():
                raise ValueError("down is not below up: pass the lower level as down")
        return self._replace(**levels, _labels=(None, None))

    def _is_met(self, spots: PerAsset) -> bool | np.bool_ | Array:
        below = False if self.down is None else (spots <= self.down).any()
        return below | (False if self.up is None else (spots >= self.up).any())

    def _at_touch(self, level: Array, spots: PerAsset) -> jax.Array:
        """The spots an instant before one meets this level, counted as in `Bridge.touched`."""
        margin = _INSIDE * jnp.finfo(spots.dtype).eps
        down = None if self.down is None else self.down + margin * abs(self.down) + 1e-30
        up = None if self.up is None else self.up - margin * abs(self.up) - 1e-30
        spots = jnp.clip(spots, down, up)
        for side, at in enumerate(x for x in (down, up) if x is not None):
            spots = jnp.where(level == 1 + side * spots.size + np.arange(spots.size), at, spots)
        return spots


class Watched(NamedTuple):
    """The state of an option with a barrier."""

    market: State  # that of the option without its barrier
    status: int | Array


class Watch(Clauses):
    """An option's clauses with a barrier. The memory is the option's own, and a status."""

    option: Exercise
    barrier: Barrier
    bridge: Bridge | None = None
    _statuses: ClassVar[tuple[int, int]]  # before the barrier is met, and after

    @property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return self.option.nonnegative

    @property
    def reads_path(self) -> bool:  # type: ignore[override]
        return self.option.reads_path

    @property
    def order(self) -> Labels:
        return self.option.order

    @property
    def levels(self) -> Barrier:
        return self.barrier

    @property
    def watches_path(self) -> bool:  # type: ignore[override]
        return self.barrier.continuous

    @property
    def _rebate(self) -> Number:
        return 0.0 if self.barrier.rebate is None else self.barrier.rebate

    def first_memory(self, spots: PerAsset, observed: bool) -> PyTree:
        is_met = self.barrier._is_met(spots) & observed
        before, after = self._statuses
        status = namespace(is_met).where(is_met, after, before).astype(np.int32)
        return self.option.first_memory(spots, observed), status

    def stepped(self, process: Process, k: Stage, x: State, z: jax.Array) -> tuple[State, PyTree]:
        if self.bridge is None:
            return super().stepped(process, k, x, z)
        return self.bridge.stepped(self.barrier.down, self.barrier.up, process, k, x, z)

    def remember(self, date: Date, memory: PyTree, move: Move | None) -> PyTree:
        own, status = memory
        if self.bridge is None:
            hit, uniform = self.barrier._is_met(date.spots), None
        else:
            assert move is not None
            hit, uniform = self.bridge.hit(self.barrier.down, self.barrier.up, date.k, move)
        status = self._status(status, hit, date, move, uniform)
        return self.option.remember(date, own, move), status.astype(jnp.int32)

    def _status(self, before: Array, hit: Any, date: Date, move: Any, uniform: Any) -> jax.Array:
        """On this date. `hit` and `uniform` are as `Bridge.hit` gives them."""
        raise NotImplementedError

    def has_factors(self, process: Process) -> bool:
        return True

    def factors(self, date: Date, memory: PyTree, of_model: Factors) -> Factors:
        own = self.option.factors(date, memory[0], of_model)
        if date.spots.size == 1:
            return own
        room = []
        if self.barrier.down is not None:
            room.append(date.spots - self.barrier.down)
        if self.barrier.up is not None:
            room.append(self.barrier.up - date.spots)
        return jnp.concatenate([own[:1], jnp.stack(room).min(axis=1), own[1:]])

    def joined(self, market: State, memory: PyTree) -> Watched:
        own, status = memory
        return Watched(self.option.joined(market, own), status)

    def split(self, x: Watched) -> Position:
        market, own = self.option.split(x.market)
        return Position(market, (own, x.status))

    def completed(self, x: State, init: State) -> Watched:
        return x if isinstance(x, Watched) else Watched(x, ALIVE)

    def breaks(self, model: BaseModel) -> ArrayLike:
        if not self.barrier.continuous:
            return ()
        for name, level in ("down", self.barrier.down), ("up", self.barrier.up):
            if level is not None and model._negative_spots is False:
                require(name, level, lambda x: x > 0, "pass a positive level")
        return bridge_breaks(model)

    def normals(self, process: Any) -> int:
        return 0 if self.bridge is None else self.bridge.normals(process)

    def no_score(self, observed: bool) -> str | None:
        reason = self.option.no_score(observed)
        if reason is None and self.barrier.continuous:
            return "a continuous barrier is watched from today's spot on"
        return reason

    def shared(self) -> Self | None:
        option = self.option.shared()
        return None if option is None else self._replace(option=option)

    def with_strike(self, strike: Array) -> Self | None:
        option = self.option.with_strike(strike)
        return None if option is None else self._replace(option=option)

    def with_live_methods(self) -> Self:
        return self._replace(option=self.option.with_live_methods())


class KnockOut(Watch):
    at_touch: bool = static(default=False)  # whether the holder may exercise as a spot meets it
    _statuses = ALIVE, GONE

    @property
    def holder_only(self) -> bool:  # type: ignore[override]
        return self.option.holder_only

    def on(self, model: Any, process: Process, grid: Grid, today: bool) -> Self:
        clauses = self._replace(option=self.option.on(model, process, grid, today))
        if not self.barrier.continuous:
            return clauses
        has_rebate = self.barrier.rebate is not None
        return clauses._replace(bridge=Bridge.of(model, process, grid, has_rebate, self.at_touch))

    def _status(self, before: Array, hit: Any, date: Date, move: Any, uniform: Any) -> jax.Array:
        # With nothing to pay it does not matter when, and a guide has one case fewer to learn.
        status = jnp.where(hit, GONE, ALIVE) if self.barrier.rebate is None else hit
        if self.at_touch and self.bridge is not None and self.bridge.growths is not None:
            level = self.bridge.touched(self.barrier.down, self.barrier.up, date, move, uniform)
            # The two pay the same where this choice turns, so a derivative misses no jump.
            gain = jax.lax.stop_gradient(self._exercised(date, level) - self._rebate)
            exercises = (hit > 0) & (level > 0) & ~(gain <= 0)
            status = jnp.where(exercises, hit + level * self.bridge.growths.shape[1], status)
        return jnp.where(before == ALIVE, status, GONE)

    def holder(self, date: Date, memory: PyTree) -> Number:
        own, status = memory
        paid = jnp.reshape(self.option.holder(date, own), ())
        return jnp.where(status == ALIVE, paid, self._after_the_end(date, status))

    def _after_the_end(self, date: Date, status: Array) -> Number:
        """What a knock-out on the way to this date pays, with interest until the date."""
        if self.barrier.rebate is None and not self.at_touch:
            return 0
        paid = self._rebate
        if self.bridge is not None and self.bridge.growths is not None:
            points = self.bridge.growths.shape[1]
            level, point = divmod(jnp.asarray(status) - 1, points)
            if self.at_touch:
                paid = jnp.where(level > 0, self._exercised(date, level), paid)
            growth = row(self.bridge.growths, date.k - 1)
            paid = paid * jnp.where(np.arange(points) == point, growth, 0).sum()
        return jnp.where(status == GONE, 0, paid)

    def _exercised(self, date: Date, level: Array) -> jax.Array:
        """What exercise pays at this level. Other assets count as they end the step."""
        touching = date._replace(spots=self.barrier._at_touch(level, date.spots))
        return jnp.reshape(self.option.holder(touching, None), ())

    def holder_today(self, date: Date, memory: PyTree) -> Number:
        own, status = memory
        paid = self.option.holder_today(date, own)
        return namespace(paid, self._rebate, status).where(status == ALIVE, paid, self._rebate)

    def floor(self, rules: Rules, assets: int) -> Partial:
        return Partial(_until_out, rules._replace(clauses=self.option))


class KnockIn(Watch):
    """An option that is still waiting on its last date pays the rebate then."""

    last: int = static(default=0)
    _statuses = WAITING, ALIVE

    @property
    def holder_only(self) -> bool:  # type: ignore[override]
        return self.option.barred == 0

    def on(self, model: Any, process: Process, grid: Grid, today: bool) -> Self:
        return self._replace(
            option=self.option.on(model, process, grid, today),
            bridge=Bridge.of(model, process, grid, False) if self.barrier.continuous else None,
            last=len(grid),
        )

    def _status(self, before: Array, hit: Any, date: Date, move: Any, uniform: Any) -> jax.Array:
        return jnp.where(hit, ALIVE, before)

    def holder(self, date: Date, memory: PyTree) -> Number:
        own, status = memory
        paid = self.option.holder(date, own)
        xp = namespace(paid, self._rebate, status, date.k)
        waiting = xp.where(date.k == self.last, self._rebate, self.option.barred)
        return xp.where(status == ALIVE, paid, waiting)

    def floor(self, rules: Rules, assets: int) -> Partial:
        own = rules._replace(clauses=self.option)
        return Partial(_once_in, own, self.option.floor(own, assets))


def _until_out(option: Rules, k: Stage, x: Watched) -> jax.Array:
    return jnp.where(x.status == ALIVE, floor_by_sign(option, k, x.market), 0)


def _once_in(option: Rules, floor: Partial, k: Stage, x: Watched) -> jax.Array:
    return jnp.where(x.status == ALIVE, floor(k, x.market), floor_by_sign(option, k, x.market))
