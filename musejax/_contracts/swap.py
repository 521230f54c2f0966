"""The value of the swap that an exercise enters, as the one spot of a model."""

from typing import Self

from musejax._base.arrays import decay_time, namespace, range_sums
from musejax._base.checks import Array
from musejax._base.pytree import Number, Record, Stage
from musejax._market.curve import integral, stage_times
from musejax._models.hull_white import HullWhite, ShortRate
from musejax._models.model import BaseModel


class Swap(BaseModel, Record):
    """The payer gets the notional at the swap's start, and pays a bond's coupons and principal."""

    rates: HullWhite
    payments: Array
    accruals: Array
    # For stages 0..T: when the swap starts, and the share of a year that has accrued by then.
    starts: Array
    accrued: Array
    strike: Array
    notional: Array
    _negative_spots = True
    _shifts = HullWhite._shifts

    @property
    def vol(self) -> Array:
        return self.rates.vol

    def _process(self, grid: Array) -> tuple["_SwapValue", Array]:
        short, init = self.rates._process(grid)
        times, xp = stage_times(grid), namespace(self, grid)

        def present_value(when: Array) -> Array:
            growth = integral(self.rates.rate, times[0] + 0 * when, when)[:, 0]
            return self.notional * xp.exp(-growth)

        last = self.payments == self.payments[-1]
        paid = (self.strike * self.accruals + last) * present_value(self.payments)
        received = (1 + self.strike * self.accrued) * present_value(self.starts)
        first = namespace(self.payments).searchsorted(self.payments, self.starts, side="right")
        level = received - range_sums(paid[:, None], first, 0 * first + paid.size)[:, 0]
        staged = {"times": times, "starts": self.starts, "received": received, "level": level}
        bond = {"speed": self.rates.speed, "payments": self.payments, "paid": paid}
        return _SwapValue(**vars(short), **staged, **bond), init

    def _shifted(self, vol: Number, rate: Number) -> Self:
        return self._replace(rates=self.rates._shifted(vol, rate))


class _SwapValue(ShortRate):
    """Amounts are in today's money. Each table runs over the stages or over the payments."""

    speed: Array
    times: Array
    starts: Array
    received: Array
    level: Array  # the swap's value on today's curve
    payments: Array
    paid: Array

    def spots(self, k: Stage, x: Array) -> Array:
        xp = namespace(self, k, x)
        swap = self.times, self.starts, self.received, self.level
        time, start, received, level = (xp.asarray(table)[k] for table in swap)
        rates = self.forwards, self.variance, self.discounts
        forward, variance, discount = (xp.asarray(table)[k] for table in rates)

        def gain(maturity: Array) -> Array:
            """Of a bond, as a share of its forward price."""
            exposure = decay_time(self.speed, maturity - time)
            return xp.expm1(exposure * (forward - x[0] - exposure * variance / 2))

        # The bonds nearly cancel, and this keeps the digits of what is left.
        paid = xp.where(self.payments > start, self.paid, 0.0)
        moved = received * gain(start) - (paid * gain(xp.maximum(self.payments, start))).sum()
        return ((level + moved) / discount)[None]
