"""A vol that depends on the time and the spot, by a scheme of weak order two.

A sub-step multiplies the spot by `exp(a z + b z²)`, over its mean, for one normal z. The vol at two
spots either side of the sub-step's middle gives `a` and `b`, so that the log-return's variance and
third moment are right to second order in the step. The forward is exact, and the vol is never
differentiated, so a surface may have kinks.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import detached, require, root, row
from musejax._base.checks import Array, whole
from musejax._base.pytree import Number, Stage, static
from musejax._market.curve import Curve, CurveLike, discounts, integral, shifted
from musejax._market.dates import DAY, INSTANT
from musejax._market.inputs import one_asset, positive_spots, read_rate, warn_if_percent
from musejax._models.model import BaseModel, Grid, PerAsset, PerStep, Process
from musejax._problem.noise import Normal
from musejax._problem.user import WITHOUT_STAGE, UserFunction, call_user, real_scalar, user_function

# By default: the fewest sub-steps up to the last date, and in a year; and the most between dates.
_IN_ALL, _A_YEAR, _MOST = 40, 16, 1024
_TIMES = 128  # in each sub-step, over which the variance at today's spot is averaged
# A vol may be unbounded near a spot of zero, as CEV's is. It is read no lower than this share of
# today's spot. A sub-step's deviation is held to the larger of a number and a multiple of that at
# today's spot. More sub-steps lift that cap, which makes such a model converge far sooner.
_LOWEST, _WIDEST, _MULTIPLE = 1e-6, 0.5, 3.0


class LocalVol(BaseModel):
    r"""One asset with a vol for each time and spot: $dS/S = (r - q)\,dt + \sigma(t, S)\,dW$.

    The state is the spot, of shape (1,). Steps are not exact: the scheme is of weak order two, and
    keeps the forward exact. So prices are unbiased for the **discretised** model, and results say
    so. To judge that error, double `substeps` and compare.

    A vol may grow without bound near zero. It is read no lower than a millionth of today's spot,
    and one sub-step's log-return has a deviation of at most 0.5, or three times that at today's
    spot if that is more. `greeks` takes delta along paths and has no gamma. Vega moves the whole
    surface.

    Args:
        spot: today's price.
        vol: a JAX function `vol(t, s)` of two scalars, years from today and the spot. It gives the
            local vol there, not the implied one. It may have kinks, so a table read with
            `jnp.interp` will do.
        rate: $r$, continuously compounded: one number or a `Curve`.
        dividend: $q$, a continuous yield: one number or a `Curve`.
        substeps: how many equal steps, of one normal each, lead from one date to the next. By
            default, the fewest, up to 1,024, that keep each within a 16th of a year and a 40th of
            the time to the last date. Raise it for a surface with sharp kinks, or whose skew jumps
            in time. Beyond 16 the guide is a network, which is slower.

    Examples:
        >>> model = LocalVol(100, lambda t, s: 0.2 * (s / 100) ** -0.5, rate=0.05)
    """

    spot: Array
    surface: UserFunction
    rate: Curve | Array
    dividend: Curve | Array
    substeps: int | None = static()
    _added: Array  # to the whole surface, for vega
    _shifts = ("vol", "rate", "time", "spot")

    def __init__(
        self,
        spot: ArrayLike,
        vol: UserFunction,
        rate: CurveLike = 0.0,
        dividend: CurveLike = 0.0,
        *,
        substeps: int | None = None,
    ) -> None:
        self._set(spot=positive_spots(one_asset(spot)), surface=user_function("vol", vol, "(t, s)"))
        self._set(rate=read_rate("rate", rate), dividend=read_rate("dividend", dividend))
        self._set(substeps=None if substeps is None else whole("substeps", substeps))
        self._set(_added=np.zeros(()))
        jax.eval_shape(lambda t, s: _read(self.surface, t, s), DAY, self.spot[0])
        here = _read(self.surface, jnp.asarray(DAY), jnp.asarray(self.spot[0]))
        remedy = "return a finite volatility of 0 or more"
        require("vol at today's spot", here, lambda v: (v >= 0) & np.isfinite(v), remedy)
        warn_if_percent("vol", here, above=3.0)

    @property
    def caveat(self) -> str:
        steps = "sub-steps" if self.substeps is None else f"{self.substeps} sub-step(s) a date"
        return f"unbiased for the local-vol model discretised in {steps}"

    def _sized(self, grid: np.ndarray) -> Self:
        longest = np.diff(grid).max(initial=0.0) - INSTANT
        enough = longest * max(_A_YEAR, _IN_ALL / grid.max(initial=INSTANT))
        return self._replace(substeps=self.substeps or int(np.clip(np.ceil(enough), 1, _MOST)))

    def _process(self, grid: Grid) -> tuple[Process, PerAsset]:
        assert self.substeps is not None
        dt = (grid[:, 1] - grid[:, 0]) / self.substeps
        starts = grid[:, :1] + dt[:, None] * np.arange(self.substeps)
        pieces = starts, starts + dt[:, None]
        carry = (integral(self.rate, *pieces) - integral(self.dividend, *pieces))[..., 0]
        process = _Scheme(
            discounts=discounts(self.rate, grid),
            starts=starts,
            dt=dt,
            carry=carry,
            growth=carry.sum(1),
            spot=self.spot[0],
            surface=self.surface,
            added=self._added,
        )
        return process, self.spot

    def _shifted(self, vol: Number, rate: Number) -> Self:
        return self._replace(_added=self._added + vol, rate=shifted(self.rate, rate))


def _read(surface: UserFunction, t: Number, s: Number) -> jax.Array:
    return real_scalar("vol", call_user("vol", surface, t, s, remedy=WITHOUT_STAGE))


class _Scheme(Process):
    starts: Float[Array, "steps substeps"]
    dt: PerStep
    carry: Float[Array, "steps substeps"]  # the log of the forward's growth
    growth: PerStep  # the same over a whole step
    spot: Array  # today's
    surface: UserFunction
    added: Array

    @property
    def noise(self) -> Normal:
        return Normal(self.starts.shape[-1])

    def step(self, k: Stage, x: jax.Array, z: jax.Array) -> jax.Array:
        dt, starts = row(self.dt, k - 1), row(self.starts, k - 1)
        middles = starts + dt / 2
        # A sub-step reads the vol at its middle. Its scale makes up for how the vol at today's spot
        # varies over the rest of it, as that of a calibrated surface does by jumps.
        at_spot = jnp.vectorize(lambda t: self._vol(t, self.spot) ** 2)
        mean = at_spot(starts[:, None] + dt * (jnp.arange(_TIMES) + 0.5) / _TIMES).mean(1)
        middle = at_spot(middles)
        none = detached(middle) == 0
        scales = root(dt * jnp.where(none, 1, mean / jnp.where(none, 1, middle)))
        caps = jnp.maximum(_WIDEST, _MULTIPLE * root(dt * mean))

        def substep(s: jax.Array, inputs: tuple[Array, ...]) -> tuple[jax.Array, None]:
            t, scale, cap, carry, z = inputs

            def deviation(move: Array) -> jax.Array:
                return jnp.minimum(scale * self._vol(t, s * jnp.exp(carry / 2 + move)), cap)

            own = deviation(jnp.zeros(()))
            up, down = (deviation(own * (side * 0.5**0.5 - 0.75 * own)) for side in (1, -1))
            a, b = (up + down) / 2, (up - down) / 8**0.5
            b /= jnp.sqrt(1 + 16 * b**2)  # Within ±1/4, so that the spot has a variance.
            log_mean = (a**2 / (1 - 2 * b) - jnp.log1p(-2 * b)) / 2
            return s * jnp.exp(carry + (a + b * z) * z - log_mean), None

        inputs = middles, scales, caps, row(self.carry, k - 1), z
        first = jnp.asarray(x[0], float)
        if len(z) == 1:
            return substep(first, tuple(each[0] for each in inputs))[0][None]
        return jax.lax.scan(substep, first, inputs)[0][None]

    def _vol(self, t: Array, s: Array) -> jax.Array:
        """Its sign makes no difference to the law."""
        return jnp.abs(_read(self.surface, t, jnp.maximum(s, _LOWEST * self.spot)) + self.added)

    def forward(self, k: Stage, x: jax.Array) -> tuple[jax.Array, bool]:
        return x * jnp.exp(row(self.growth, k - 1)), True
