"""Vols that depend on the time and the spot, by a scheme of weak order two.

A sub-step multiplies each spot by `exp(a z + b z²)`, over its mean, for one normal z. The vol at
two spots either side of the sub-step's middle gives `a` and `b`, so that the log-returns'
covariances and third moments are right to second order in the step. The forward is exact, and the
vol is never differentiated, so a surface may have kinks.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import require, root, row
from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, static
from musejax._market.correlation import Independent
from musejax._market.curve import Curve, CurveLike, integral
from musejax._market.dates import DAY
from musejax._market.dividends import Dividends
from musejax._market.inputs import equities, warn_if_percent
from musejax._market.labels import Labels, row_labels
from musejax._models.model import Grid, PerAsset, Process
from musejax._models.positive_laws import log_quadratic
from musejax._models.stepped import Normals, Scalar, Span, Stepped, SteppedModel
from musejax._problem.user import WITHOUT_STAGE, UserFunction, call_user, real_scalar, user_function

# By default: the fewest sub-steps up to the last date, and in a year.
_IN_ALL = 40
_A_YEAR = 16
# A vol may be unbounded near a spot of zero, as CEV's is. It is read no lower than this share of
# today's spot. A sub-step's deviation is held to the larger of a number and a multiple of that at
# today's spot. More sub-steps lift that cap, which makes such a model converge far sooner.
_LOWEST = 1e-6
_WIDEST = 0.5
_MULTIPLE = 3.0

Surfaces = UserFunction | tuple[UserFunction, ...]  # one for all assets, or one for each


class LocalVol(SteppedModel):
    r"""Assets with a vol for each time and spot: $dS/S = (r - q)\,dt + \sigma(t, S)\,dW$.

    The state is the spots, of shape (d,). Steps are not exact: the scheme is of weak order two, and
    keeps the forwards exact. `estimate` shortens them until their error is small, as `SDE`
    describes.

    A vol may grow without bound near zero, and is read no lower than a millionth of today's spot.
    Vega moves an asset's whole surface.

    Args:
        spot: today's prices: one number, or one per asset.
        vol: a JAX function `vol(t, s)` of two scalars, years from today and an asset's own spot, or
            a list or Series of one per asset. It gives the local vol there, not the implied one. It
            may have kinks, and jumps in time, so a table read with `jnp.interp` will do.
        rate: $r$, continuously compounded: one number or a `Curve`.
        dividend: $q$, a continuous yield: one number, one per asset, or a `Curve`.
        corr: as for `GBM`.
        discrete_dividends: a `Dividends`, paid besides the yield.
        substeps: fixes how many equal steps lead from one date, or dividend, to the next. Without
            it the refinement starts from enough to keep each within a 16th of a year and a 40th of
            the time to the last date.

    Examples:
        >>> model = LocalVol(100, lambda t, s: 0.2 * (s / 100) ** -0.5, rate=0.05)
    """

    spot: PerAsset
    surface: Surfaces
    rate: Curve | Array
    dividend: Curve | Array
    _added: Array  # to the whole surface, for vega
    corr: Array | None
    discrete_dividends: Dividends | None
    _mixer: Independent
    _labels: Labels = static()
    _name = "local-vol model"

    def __init__(
        self,
        spot: ArrayLike,
        vol: UserFunction | Sequence[UserFunction],
        rate: CurveLike = 0.0,
        dividend: CurveLike = 0.0,
        *,
        corr: ArrayLike | None = None,
        discrete_dividends: Dividends | None = None,
        substeps: int | None = None,
    ) -> None:
        given: Any = vol
        market = spot, rate, dividend, corr, discrete_dividends
        surface: Surfaces
        if isinstance(vol, list | tuple) and not callable(vol) or row_labels(vol) is not None:
            # The functions' places stand for them while the assets are counted and ordered.
            places = np.arange(len(given))
            labelled = type(given)(places, index=given.index) if row_labels(vol) else places
            read = equities(*market, vol=labelled)
            functions = [list(given)[int(i)] for i in read.pop("vol")]
            surface = tuple(
                user_function(f"vol[{i}]", f, "(t, s)") for i, f in enumerate(functions)
            )
        else:
            read = equities(*market)
            surface = user_function("vol", vol, "(t, s)")
        self._set(**read, surface=surface, _added=np.zeros(()))
        self._read_substeps(substeps)
        jax.eval_shape(lambda t, spots: _read(surface, t, spots), DAY, self.spot)
        here = _read(surface, jnp.asarray(DAY), jnp.asarray(self.spot))
        remedy = "return a finite volatility of 0 or more"
        require("vol at today's spot", here, lambda v: (v >= 0) & np.isfinite(v), remedy)
        warn_if_percent("vol", here, above=3.0)

    def _enough_substeps(self, longest: float, horizon: float) -> float:
        return longest * max(_A_YEAR, _IN_ALL / horizon)

    def _process(self, grid: Grid) -> tuple[Process, PerAsset]:
        ends = grid[:, 0], grid[:, -1]
        process = _Scheme(
            **self._stepping(grid, self.rate),
            dividend=self.dividend,
            growth=integral(self.rate, *ends) - integral(self.dividend, *ends),
            today=self.spot,
            surface=self.surface,
            added=self._added * np.ones(self._assets),
            mixer=self._mixer,
        )
        return process, self.spot

    def _lacks(self, name: str) -> None:
        return None

    def _shifted(self, name: str, by: Number) -> Self:
        return super()._shifted("_added" if name == "vol" else name, by)

    @property
    def _usual_vol(self) -> Array:
        return jnp.abs(_read(self.surface, jnp.asarray(DAY), jnp.asarray(self.spot)))


def _read(surface: Surfaces, t: Scalar, spots: PerAsset) -> PerAsset:
    def one(function: UserFunction, spot: Array) -> Scalar:
        return real_scalar("vol", call_user("vol", function, t, spot, remedy=WITHOUT_STAGE))

    if isinstance(surface, tuple):
        return jnp.stack([one(function, spots[i]) for i, function in enumerate(surface)])
    if len(spots) == 1:
        return one(surface, spots[0])[None]
    return jax.vmap(lambda spot: one(surface, spot))(spots)


class _Scheme(Stepped):
    dividend: Curve | Array
    growth: Float[Array, "steps #assets"]  # the log of the forward's, apart from discrete dividends
    today: PerAsset  # the spots
    surface: Surfaces
    added: Array
    mixer: Independent

    @property
    def columns(self) -> int:
        return self.today.shape[-1]

    def substep(self, span: Span, path: PerAsset, normals: Normals) -> PerAsset:
        t = span.any_time(normals)
        scale = root(span.years)
        carry = span.accrued(self.rate) - span.accrued(self.dividend)
        usual = scale * self._vol(span.start + span.years / 2, jnp.asarray(self.today))
        cap = jnp.maximum(_WIDEST, _MULTIPLE * usual)

        def deviation(move: Number) -> PerAsset:
            return jnp.minimum(scale * self._vol(t, path * jnp.exp(carry / 2 + move)), cap)

        own = deviation(0.0)
        up, down = (deviation(own * (side * 0.5**0.5 - 0.75 * own)) for side in (1, -1))
        a = (up + down) / 2
        b = (up - down) / 8**0.5
        b /= jnp.sqrt(1 + 16 * b**2)  # Within ±1/4, so that the spot has a variance.
        return path * jnp.exp(carry + log_quadratic(a, b, self.mixer.correlate(normals)))

    def variance(self, span: Span, before: PerAsset, after: PerAsset, aside: PerAsset) -> PerAsset:
        spots = root(before) * root(after) * jnp.exp(aside)
        return span.years * self._vol(span.start + span.years / 2, spots) ** 2

    def _vol(self, t: Scalar, spots: PerAsset) -> PerAsset:
        """Its sign makes no difference to the law."""
        return jnp.abs(
            _read(self.surface, t, jnp.maximum(spots, _LOWEST * self.today)) + self.added
        )

    def forward(self, k: Stage, x: PerAsset) -> tuple[PerAsset, bool | Array]:
        kept = 1 if self.kept is None else row(self.kept, k - 1).prod(0)
        is_exact = True if self.cash is None else ~row(self.cash, k - 1).any()
        return x * kept * jnp.exp(row(self.growth, k - 1)), is_exact
