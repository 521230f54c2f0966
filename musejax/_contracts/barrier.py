"""Barriers, and knock-outs: a contract that ends, with a rebate, once a spot reaches a level."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, detached, namespace, nan_unless, row
from musejax._base.checks import Array, flag, floats
from musejax._base.pytree import Frozen, Number, PyTree, Record, Stage, State, is_traced, static
from musejax._contracts.bridge import Bridge
from musejax._contracts.contract import Contract
from musejax._market.curve import integral
from musejax._market.labels import Labels, align, asset_labels, common_order
from musejax._models.model import Process
from musejax._problem.noise import Noise, Normal

# A higher status means that it was knocked out on the way to this stage. It says when that is paid
# for, and at which level the holder exercised, if at any: see `KnockOut._paid_at`.
ALIVE, GONE = 0, -1
_INSIDE = 4  # roundings between a barrier and the last spot that has not met it


class Barrier(Frozen):
    """Knocks an option out, or in, once any spot is at or below `down`, or at or above `up`.

    Args:
        down, up: one level, or one per asset. Give either, or both.
        continuous: whether the spots are watched at all times, or else on the option's dates.
            That is exact, and needs `GBM` with one asset or independent ones.
        rebate: what is paid at the moment of the knock-out. The holder of an American option
            exercises just before that, where it pays more.
        knock_in: whether the option may be exercised only once the barrier has been met. If it
            never is, the rebate is paid on the last date.

    Example:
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
            if continuous and level is not None:
                level = checked(name, level, lambda x: x > 0, "pass a positive level")
            self._set(**{name: level})
        rebate = floats("rebate", rebate, max_ndim=0)
        rebate = checked("rebate", rebate, lambda r: r >= 0, "pass an amount of 0 or more")
        self._set(rebate=rebate if is_traced(rebate) or rebate else None)
        self._set(_labels=(asset_labels(down), asset_labels(up)))

    def _fitted(self, order: Labels, assets: int) -> "Barrier":
        levels, own = {}, dict(zip(("down", "up"), self._labels, strict=True))
        order = order or common_order({"the model": None, **own})
        for name, labels in own.items():
            if (level := getattr(self, name)) is None:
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

    def _is_met(self, spots: Array) -> bool | np.bool_ | Array:
        below = False if self.down is None else (spots <= self.down).any()
        return below | (False if self.up is None else (spots >= self.up).any())

    def _at_touch(self, level: Array, spots: jax.Array) -> jax.Array:
        """The spots an instant before one meets this level, counted as in `Bridge.touched`."""
        margin = _INSIDE * jnp.finfo(spots.dtype).eps
        down = None if self.down is None else self.down * (1 + margin)
        up = None if self.up is None else self.up * (1 - margin)
        spots = jnp.clip(spots, down, up)
        for side, at in enumerate(x for x in (down, up) if x is not None):
            spots = jnp.where(level == 1 + side * spots.size + np.arange(spots.size), at, spots)
        return spots


class Watched(NamedTuple):
    """The state of an option with a barrier."""

    market: State  # that of the option without its barrier
    status: int | Array


class Watch(Record):
    """A `Contract` with a barrier. It has the same methods, over a `Watched` state."""

    contract: Contract
    barrier: Barrier
    bridge: Bridge | None
    has_factors = True
    _statuses: ClassVar[tuple[int, int]]  # before the barrier is met, and after

    def step(self, k: Stage, x: Watched, z: jax.Array) -> Watched:
        raise NotImplementedError

    def reward(self, k: Stage, x: Watched) -> jax.Array:
        raise NotImplementedError

    def pay_today(self, x: Watched) -> Array:
        raise NotImplementedError

    def watching(self, init: State, today: bool) -> Watched:
        """Today's state. Unless `today` is an exercise date, its spots are not checked here."""
        met = self.barrier._is_met(self.contract.observed(0, init)[0])
        before, after = self._statuses
        return Watched(init, namespace(met).where(met & today, after, before).astype(np.int32))

    @property
    def process(self) -> Any:
        return self.contract.process

    def with_process(self, process: Process) -> Self:
        return self._replace(contract=self.contract.with_process(process))

    @property
    def payoff(self) -> Any:
        return self.contract.payoff

    @property
    def noise(self) -> Noise | None:
        if self.bridge is None:
            return self.process.noise
        return Normal(self.process.noise.size + self.bridge.normals(self.process.scale.shape[-1]))

    def model_noise(self, z: jax.Array) -> jax.Array:
        if self.bridge is None:
            return z
        return z[: self.process.noise.size].reshape(self.process.noise.shape)

    def model_state(self, x: Watched) -> State:
        return self.contract.model_state(x.market)

    def observed(self, k: Stage, x: Watched) -> tuple[PyTree, ...]:
        return self.contract.observed(k, x.market)

    def factors(self, k: Stage, x: Watched) -> jax.Array:
        own, spots = self.contract.factors(k, x.market), self.observed(k, x)[0]
        if spots.size == 1:
            return own
        down, up = self.barrier.down, self.barrier.up
        room = ([] if down is None else [spots - down]) + ([] if up is None else [up - spots])
        return jnp.concatenate([own[:1], jnp.stack(room).min(axis=1), own[1:]])

    @property
    def _rebate(self) -> Number:
        return 0.0 if self.barrier.rebate is None else self.barrier.rebate

    def _advance(self, k: Stage, x: Watched, z: jax.Array) -> tuple[State, Any, Any]:
        """The market's next state, and whether the barrier was met, as `Bridge.hit` gives it."""
        market = self.contract.step(k, x.market, own := self.model_noise(z))
        if self.bridge is None:
            return market, self.barrier._is_met(self.contract.observed(k, market)[0]), None
        ends, spots = (self.barrier.down, self.barrier.up), self.model_state(x)
        return market, *self.bridge.hit(self.process, ends, k, spots, own, z[own.size :])


class KnockOut(Watch):
    discounts: Array | None  # (T, pieces + 1): at each point of the grid, if there is a bridge
    at_touch: bool = static()  # whether the holder may exercise as a spot meets the barrier
    _statuses = ALIVE, GONE

    @classmethod
    def of(
        cls, contract: Contract, barrier: Barrier, model: Any, grid: Array, at_touch: bool
    ) -> "KnockOut":
        bridge, discounts = None, None
        if barrier.continuous:
            bridge = Bridge.of(model, grid, barrier.rebate is not None)
            discounts = namespace(model, grid).exp(-integral(model.rate, 0 * grid, grid)[..., 0])
            if at_touch and barrier.rebate is None:
                # No time is drawn for the hit. Exercise then counts as at the worse end of its
                # piece, which keeps a lower bound, and loses in proportion to the step.
                xp = namespace(discounts)
                starts = xp.concatenate([discounts[:, :1], discounts[:, :-1]], axis=1)
                discounts = xp.minimum(discounts, starts)
        return cls(contract, barrier, bridge, discounts, at_touch)

    def step(self, k: Stage, x: Watched, z: jax.Array) -> Watched:
        market, hit, u = self._advance(k, x, z)
        # With nothing to pay it does not matter when, and a guide has one case fewer to learn.
        status = jnp.where(hit, GONE, ALIVE) if self.barrier.rebate is None else hit
        if self.at_touch and self.bridge is not None:
            ends, spots = (self.barrier.down, self.barrier.up), self.model_state(x)
            level = self.bridge.touched(self.process, ends, k, spots, market, u)
            # The two pay the same where this choice turns, so a derivative misses no jump.
            gain = jax.lax.stop_gradient(self._exercised(k, level, market) - self._rebate)
            exercises = (hit > 0) & (level > 0) & ~(gain <= 0)
            status = jnp.where(exercises, hit + level * self._points, status)
        return Watched(market, jnp.where(x.status == ALIVE, status, GONE).astype(jnp.int32))

    def reward(self, k: Stage, x: Watched) -> jax.Array:
        ended: Number = 0
        if self.barrier.rebate is not None or self.at_touch:
            paid, discount = self._rebate, self.process.discount(k, self.model_state(x))
            if self.discounts is not None:
                level, point = self._paid_at(x.status)
                is_point = np.arange(self._points) == point
                discount = jnp.where(is_point, row(self.discounts, k - 1), 0).sum()
                if self.at_touch:
                    paid = jnp.where(level > 0, self._exercised(k, level, x.market), paid)
            ended = jnp.where(x.status == GONE, 0, paid * discount)
        return jnp.where(x.status == ALIVE, self.contract.reward(k, x.market), ended)

    @property
    def _points(self) -> int:
        assert self.discounts is not None
        return self.discounts.shape[1]

    def _paid_at(self, status: int | Array) -> tuple[Array, Array]:
        """The level of an exercise at the touch, or 0 for the rebate, and the point of the grid."""
        return divmod(jnp.asarray(status) - 1, self._points)

    def _exercised(self, k: Stage, level: Array, spots: jax.Array) -> jax.Array:
        """What exercise pays at this level. Other assets count as they end the step."""
        paid = self.contract.pay(k, self.barrier._at_touch(level, jnp.asarray(spots, float)), ())
        return jnp.reshape(paid, ())

    def pay_today(self, x: Watched) -> Array:
        paid, rebate = self.contract.pay_today(x.market), self._rebate
        return namespace(paid, rebate, x.status).where(x.status == ALIVE, paid, rebate)
