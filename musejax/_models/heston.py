"""Heston's stochastic variance, by Andersen's quadratic-exponential scheme."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, decay_time, detached, namespace, root, row
from musejax._base.checks import Array, floats, warn, whole
from musejax._base.pytree import Number, PyTree, Stage, is_traced, static
from musejax._market.curve import Curve, CurveLike, discounts, integral, shifted
from musejax._market.dates import INSTANT
from musejax._market.inputs import (
    nonnegative,
    one_asset,
    positive_spots,
    read_rate,
    warn_if_percent,
)
from musejax._models.model import BaseModel, Grid, PerStep, Process
from musejax._problem.noise import Normal

_HestonState = tuple[Array, Array]

# Andersen's switch from the quadratic to the exponential law, in variance over squared mean.
_SWITCH = 1.5


class Heston(BaseModel):
    r"""One asset whose variance is random and reverts to a mean.

    $$dS/S = (r - q)\,dt + \sqrt{v}\,dW, \qquad dv = \kappa (\theta - v)\,dt + \xi \sqrt{v}\,dZ$$

    The state is `(spots, variance)`, of shapes (1,) and (). Steps are not exact, but take a form of
    Andersen's quadratic-exponential scheme. So prices are unbiased for the **discretised** model,
    and results say so. To judge that error, double `substeps` and compare.

    Args:
        spot: today's price.
        v0: today's variance: 0.04 for a volatility of 20%.
        kappa: the speed at which the variance reverts.
        theta: the long-run variance.
        xi: the volatility of the variance.
        rho: the correlation of $W$ and $Z$.
        rate: $r$, continuously compounded: one number or a `Curve`.
        dividend: $q$, a continuous yield: one number or a `Curve`.
        substeps: how many equal steps lead from one date to the next. By default, the multiple of
            8, up to 1,024, that keeps each within half a month. Dates that change that count
            compile again. Raise it when `xi` or `kappa` is large.

    Examples:
        >>> model = Heston(100, rate=0.05, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
    """

    spot: Array
    rate: Curve | Array
    dividend: Curve | Array
    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array
    substeps: int | None = static()
    _shifts = ("vol", "rate", "time")

    def __init__(
        self,
        spot: ArrayLike,
        *,
        v0: ArrayLike,
        kappa: ArrayLike,
        theta: ArrayLike,
        xi: ArrayLike,
        rho: ArrayLike,
        rate: CurveLike = 0.0,
        dividend: CurveLike = 0.0,
        substeps: int | None = None,
    ) -> None:
        rho = floats("rho", rho, max_ndim=0)
        rho = checked("rho", rho, lambda r: abs(r) <= 1, "pass a correlation from -1 to 1")
        self._set(spot=positive_spots(one_asset(spot)), rho=rho)
        for name, given in {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi}.items():
            value = nonnegative(name, given)
            if name in ("v0", "theta") and not is_traced(value) and value > 3:
                warn(f"{name} {value:g} is a variance, not a percentage: for 20% vol pass 0.04")
            self._set(**{name: value})
        self._set(rate=read_rate("rate", rate), dividend=read_rate("dividend", dividend))
        self._set(substeps=None if substeps is None else whole("substeps", substeps))
        warn_if_percent("xi", self.xi, above=10.0)

    @property
    def caveat(self) -> str:
        steps = "sub-steps" if self.substeps is None else f"{self.substeps} sub-steps a date"
        return f"unbiased for the Heston model discretised in {steps}"

    def _sized(self, grid: np.ndarray) -> Self:
        # Multiples of 8, so that the count, and with it the compiled code, outlasts a new today.
        longest = np.diff(grid).max(initial=0.0)
        enough = 8 * int(np.clip(np.ceil(3 * (longest - INSTANT)), 1, 128))
        return self._replace(substeps=self.substeps or enough)

    def _process(self, grid: Grid) -> tuple[Process, _HestonState]:
        assert self.substeps is not None
        start, end = grid[:, 0], grid[:, 1]
        carry = integral(self.rate, start, end) - integral(self.dividend, start, end)
        dt = (end - start) / self.substeps
        process = _Scheme(
            discounts=discounts(self.rate, grid),
            carry=carry,
            dt=dt,
            decay=namespace(self.kappa, dt).exp(-self.kappa * dt),
            span=decay_time(self.kappa, dt),
            parameters=(self.kappa, self.theta, self.xi, self.rho),
            substeps=self.substeps,
        )
        return process, (self.spot, self.v0)

    def _shifted(self, vol: Number, rate: Number) -> Self:
        v0, theta = ((root(variance) + vol) ** 2 for variance in (self.v0, self.theta))
        return self._replace(v0=v0, theta=theta, rate=shifted(self.rate, rate))


class _Scheme(Process):
    """The first normal moves the spot alone; each of the others makes one sub-step of variance."""

    carry: Array  # (steps, 1): the log of the forward's growth
    dt: PerStep  # of one sub-step
    decay: PerStep  # exp(-kappa dt)
    span: PerStep  # ∫ exp(-kappa t) dt over one sub-step
    parameters: tuple[Array, ...]
    substeps: int = static()

    @property
    def noise(self) -> Normal:
        return Normal(self.substeps + 1)

    def step(self, k: Stage, x: _HestonState, z: jax.Array) -> _HestonState:
        v, mean, deviation = self._given_variance(k, x[1], z)
        return x[0] * jnp.exp(mean + deviation * z[0]), v

    def score(self, k: Stage, x: _HestonState, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        inverse = 1 / self._given_variance(k, x[1], z)[2]
        slope = z[0] * inverse
        return slope / x[0], (slope**2 - inverse**2 - slope) / x[0] ** 2

    def no_score(self, k: Stage) -> str | None:
        kappa, theta, _, rho = self.parameters
        if not is_traced(self.parameters) and (abs(rho) == 1 or kappa * theta == 0):
            return "with rho at ±1, or kappa or theta at 0, the first step may have no density"
        return None

    def _given_variance(self, k: Stage, v: Array, z: jax.Array) -> tuple[Array, ...]:
        """The next variance, and the normal law of the log-return given the variance's path."""
        kappa, theta, xi, rho = map(jnp.asarray, self.parameters)
        dt, decay, span = (row(table, k - 1) for table in (self.dt, self.decay, self.span))
        # The trapezoid's weight, adjusted so that ∫v dt has its exact conditional mean.
        weight = span / (1 + decay)
        base = theta * jnp.maximum(dt - 2 * weight, 0.0)

        def substep(carry: PyTree, z: jax.Array) -> tuple[PyTree, None]:
            v, log_return, unexplained = carry
            mean = v * decay + theta * kappa * span
            spread = root(v * decay * span + theta * kappa * span**2 / 2)  # sd of v, over xi
            variation = xi * spread / jnp.where(detached(mean) == 0, 1.0, mean)
            multiple, surprise = _variance_law(variation, z)
            after = mean * multiple
            area = base + weight * (v + after)
            # ∫√v dZ follows from the variance's own equation, written without a division by xi.
            loading = (1 + kappa * weight) * spread
            missed = jnp.maximum(base + weight * (v + mean) - loading**2, 0.0)
            log_return += rho * loading * surprise - area / 2
            return (after, log_return, unexplained + (1 - rho**2) * area + rho**2 * missed), None

        zero = jnp.zeros((), z.dtype)
        (v, log_return, unexplained), _ = jax.lax.scan(substep, (v + zero, zero, zero), z[1:])
        return v, row(self.carry, k - 1) + log_return, root(unexplained)

    def spots(self, k: Stage, x: _HestonState) -> Array:
        return x[0]

    def factors(self, k: Stage, x: _HestonState) -> jax.Array:
        return jnp.reshape(x[1], 1)


def _variance_law(ratio: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A draw of 0 or more with mean 1 and standard deviation `ratio`, raw and standardised."""
    # Each branch gets an argument that is valid for it, so that neither has a NaN gradient.
    low, high = jnp.minimum(ratio**2, _SWITCH), jnp.maximum(ratio**2, _SWITCH)

    gain = jax.lax.rsqrt(2 - low + jnp.sqrt(4 - 2 * low))
    c = gain * jnp.minimum(ratio, _SWITCH**0.5)
    quadratic = (1 + c * z) ** 2 / (1 + c**2)
    standardised = gain * (2 * z + c * (z**2 - 1)) / (1 + c**2)

    positive = 2 / (high + 1)  # The probability that the draw is not zero.
    exponential = jnp.maximum(jnp.log(2 * positive / jax.lax.erfc(z * 0.5**0.5)), 0.0) / positive

    # The two laws agree in mean and variance, so derivatives may pass over the switch.
    small = jax.lax.stop_gradient(ratio) ** 2 <= _SWITCH
    return (
        jnp.where(small, quadratic, exponential),
        jnp.where(small, standardised, (exponential - 1) * jax.lax.rsqrt(high)),
    )
