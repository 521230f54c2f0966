"""Heston's stochastic variance, on any number of assets.

A sub-step draws the next variance with its exact mean and variance, as a `truncated_square`. The
variance's own equation then gives the part of the return that goes with it. Given the variances'
paths the rest is normal, so what no other asset shares is drawn once for a whole piece.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, decay_time, detached, require, root, row
from musejax._base.checks import Array, warn
from musejax._base.pytree import Number, PyTree, Stage, is_traced, static
from musejax._market.correlation import Independent, Pairs
from musejax._market.curve import Curve, CurveLike
from musejax._market.dividends import Dividends
from musejax._market.inputs import equities, warn_if_percent
from musejax._market.labels import Labels
from musejax._models.model import Grid, PerAsset, PerPair, Process
from musejax._models.positive_laws import truncated_square
from musejax._models.stepped import Normals, Span, Stepped, SteppedModel

_State = tuple[PerAsset, Float[Array, "*assets"]]  # the spots and their variances


class Heston(SteppedModel):
    r"""Assets whose variances are random and revert to a mean.

    $$dS/S = (r - q)\,dt + \sqrt{v}\,dW, \qquad dv = \kappa (\theta - v)\,dt + \xi \sqrt{v}\,dZ$$

    Each number is one for all assets, or one per asset. Each $Z$ has the correlation `rho` with its
    own asset's $W$, and the rest of it is independent of everything else. The state is
    `(spots, variances)`, both of shape (d,). One asset's variance has shape ().

    Steps are not exact: the scheme is of weak order two, and Feller's condition need not hold.
    `estimate` shortens them until their error is small, as `SDE` describes. Correlated assets
    that are far from that condition converge more slowly, and get a larger standard error.

    Args:
        spot: today's prices.
        v0: today's variance: 0.04 for a volatility of 20%.
        kappa: the speed at which the variance reverts.
        theta: the long-run variance.
        xi: the volatility of the variance.
        rho: the correlation of $W$ and $Z$.
        rate: $r$, continuously compounded: one number or a `Curve`.
        dividend: $q$, a continuous yield, which may be a `Curve`.
        corr: between the assets' $W$, as for `GBM`.
        discrete_dividends: a `Dividends`, paid besides the yield.
        substeps: fixes how many equal steps lead from one date, or dividend, to the next. Without
            it the refinement starts from 1 for daily dates, 4 for weekly ones, and else the
            multiple of 8 that keeps each within half a month.

    Examples:
        >>> model = Heston(100, rate=0.05, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
        >>> pair = Heston([100, 90], v0=[0.04, 0.09], kappa=2, theta=0.06, xi=1, rho=-0.7, corr=0.5)
    """

    spot: PerAsset
    rate: Curve | Array
    dividend: Curve | Array
    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array
    corr: Array | None
    discrete_dividends: Dividends | None
    _mixer: Independent
    _labels: Labels = static()
    _weak_order: float = static(repr=False)
    _name = "Heston model"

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
        corr: ArrayLike | None = None,
        discrete_dividends: Dividends | None = None,
        substeps: int | None = None,
    ) -> None:
        law: dict[str, Any] = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi}
        read = equities(spot, rate, dividend, corr, discrete_dividends, **law, rho=rho)
        remedy = "pass a correlation from -1 to 1"
        read["rho"] = checked("rho", read["rho"], lambda r: abs(r) <= 1, remedy)
        for name in law:
            read[name] = checked(name, read[name], lambda x: x >= 0, "pass 0 or more")
        for name in ("v0", "theta"):
            if not is_traced(read[name]) and (most := read[name].max()) > 3:
                warn(f"{name} {most:g} is a variance, not a percentage: for 20% vol pass 0.04")
        self._set(**read)
        self._set(_weak_order=self._seen_order())
        self._read_substeps(substeps)
        warn_if_percent("xi", self.xi, above=10.0)

    def _seen_order(self) -> float:
        """A variance that lingers near zero spoils the spots' correlation, but not their own laws.

        That error is of the order `2 kappa theta / xi² + 1/2`. Each order compiles a program, so
        there are three, which change at ratios that round numbers do not give.
        """
        if type(self._mixer) is Independent:
            return 2.0
        if is_traced((self.kappa, self.theta, self.xi)):
            return 1.0
        pull, noise = 2 * self.kappa * self.theta, self.xi**2
        if (pull < 0.27 * noise).any():
            return 2 / 3
        return 1.0 if (pull < 1.07 * noise).any() else 2.0

    def _enough_substeps(self, longest: float, horizon: float) -> float:
        # Multiples of 8, so that the count, and with it the compiled code, outlasts a new today.
        return min(160 * longest, 8 * math.ceil(3 * longest))

    def _process(self, grid: Grid) -> tuple[Process, _State]:
        process = _Scheme(
            **self._stepping(grid, self.rate, self._weak_order),
            dividend=self.dividend,
            parameters=(self.kappa, self.theta * np.ones(self._assets), self.xi, self.rho),
            mixer=self._mixer,
            assets=self._assets,
        )
        v0 = self.v0.reshape(()) if self._assets == 1 else self.v0 * np.ones(self._assets)
        return process, (self.spot, v0)

    def _lacks(self, name: str) -> None:
        return None

    def _shifted(self, name: str, by: Number) -> Self:
        """The vol is the root of `v0` and of `theta` together."""
        if name != "vol":
            return super()._shifted(name, by)
        vols = [root(variance) + by for variance in (self.v0, self.theta)]
        require(name, np.minimum(vols[0], vols[1]), lambda x: x >= 0, "shift it by less")
        return self._replace(v0=vols[0] ** 2, theta=vols[1] ** 2)

    @property
    def _usual_vol(self) -> Array:
        return root((self.v0 + self.theta) / 2)


class _Path(NamedTuple):
    """Since the start of a piece."""

    spots: PerAsset  # at that start
    variances: PerAsset
    log_returns: PerAsset  # so far as they are drawn
    unexplained: PerAsset  # the variance of the rest, which is each asset's own


class _Scheme(Stepped):
    """A sub-step's normals are the variances'. Correlated assets take the spots' and the rest's."""

    dividend: Curve | Array
    parameters: tuple[Array, ...]
    mixer: Independent
    assets: int = static()

    @property
    def _is_mixed(self) -> bool:
        return type(self.mixer) is not Independent

    @property
    def columns(self) -> int:
        return self.assets * (1 + self._is_mixed)

    @property
    def pooled(self) -> int:
        return self.assets

    def begun(self, x: _State) -> _Path:
        zeros = jnp.zeros(self.assets)
        return _Path(x[0], jnp.reshape(x[1], -1), zeros, zeros)

    def ended(self, path: _Path, pooled: Normals) -> _State:
        spots = path.spots * jnp.exp(path.log_returns + root(path.unexplained) * pooled)
        return spots, path.variances[0] if self.assets == 1 else path.variances

    def substep(self, span: Span, path: _Path, normals: Normals) -> _Path:
        return self._moved(span, path, normals)[0]

    def _moved(self, span: Span, path: _Path, normals: Normals) -> tuple[_Path, PerAsset]:
        """With the deviation of the returns that is shared, and is independent of the variances."""
        kappa, theta, xi, rho = map(jnp.asarray, self.parameters)
        v = path.variances
        with_variance, apart = self._rotated(normals, self.mixer.correlate)
        decay = jnp.exp(-kappa * span.years)
        life = decay_time(kappa, span.years)
        mean = v * decay + theta * kappa * life
        spread = root(life * (v * decay + theta * kappa * life / 2))  # sd of the next v, over xi
        variation = xi * spread / jnp.where(detached(mean) == 0, 1.0, mean)
        multiple, surprise = truncated_square(variation, with_variance)
        after = mean * multiple

        # The trapezoid's weight, adjusted so that ∫v dt has its exact conditional mean.
        weight = life / (1 + decay)
        base = theta * jnp.maximum(span.years - 2 * weight, 0.0)
        area = base + weight * (v + after)
        # ∫√v dZ follows from the variance's own equation, written without a division by xi.
        loading = (1 + kappa * weight) * spread
        missed = jnp.maximum(base + weight * (v + mean) - loading**2, 0.0)
        carry = span.accrued(self.rate) - span.accrued(self.dividend)
        log_returns = carry + rho * loading * surprise - area / 2

        own: Array = area
        shared = 0 * area
        if self._is_mixed:
            # The assets share only what the mean of √v carries. The rest is that of Lévy areas,
            # which are uncorrelated: to share it too would leave an error of first order.
            own = weight * (root(v) - root(after)) ** 2 / 2
            shared = jnp.asarray(root((1 - rho**2) * jnp.maximum(area - own, 0.0)))
            log_returns += shared * apart
        unexplained = path.unexplained + (1 - rho**2) * own + rho**2 * missed
        return _Path(path.spots, after, path.log_returns + log_returns, unexplained), shared

    def _rotated(self, normals: Normals, mix: Callable[[Normals], Normals]) -> tuple[Normals, ...]:
        """The normals of the variances, and those of each spot apart from its own variance."""
        if not self._is_mixed:
            return normals, 0 * normals
        rho = jnp.asarray(self.parameters[-1])
        rest = root(1 - rho**2)
        of_spots, others = jnp.split(normals, 2)
        of_spots = mix(of_spots)
        return rho * of_spots + rest * others, rest * of_spots - rho * others

    def variance(self, span: Span, before: _State, after: _State, aside: PerAsset) -> PerAsset:
        _, _, xi, rho = self.parameters
        middle = (before[1] + after[1]) / 2
        return span.years * jnp.maximum(middle + rho * xi * aside, middle / 4)

    def score(self, k: Stage, x: _State, z: jax.Array, pairs: Pairs) -> tuple[PerAsset, PerPair]:
        # The spots enter through the first piece alone. With all variances held, each log-return
        # is normal there, and the score is that of the least shift of the noise that moves it.
        z = z.reshape(self.starts.shape[-1], -1)[0]
        span_of = self._spans(k, row(self.starts, k - 1)[0], row(self.lengths, k - 1)[0])
        rho = jnp.asarray(self.parameters[-1])
        precision = (1 - rho**2) * self.mixer.decorrelate(z[: self.assets])[1] + rho**2

        def substep(carried: PyTree, first: Number, last: Number, normals: Normals) -> PyTree:
            path, moves, variance, together = carried
            path, shared = self._moved(span_of(first, last), path, normals)
            apart = self._rotated(normals, lambda z: self.mixer.decorrelate(z)[0])[1]
            loading = shared / precision
            together += pairs.products(loading * root(1 - rho**2))
            return path, moves + loading * apart, variance + loading * shared, together

        path = self.begun(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x))
        zeros = path.log_returns
        rows = z[self.assets :].reshape(self.substeps.count, -1)
        first = path, zeros, zeros, pairs.products(zeros)
        path, moves, variance, together = self.substeps.run(substep, first, rows)
        variance += path.unexplained
        slopes = (moves + root(path.unexplained) * z[: self.assets]) / variance
        across = pairs.precisions(self.mixer) * together / pairs.products(variance)
        return pairs.from_logs(x[0], slopes, pairs.diagonal(1 / variance, across))

    def no_score(self, k: Stage) -> str | None:
        kappa, theta, _, rho = self.parameters
        if not is_traced(self.parameters) and ((abs(rho) == 1) | (kappa * theta == 0)).any():
            return "with rho at ±1, or kappa or theta at 0, the first step may have no density"
        return self.mixer.no_density(np.ones((1, 1)), 1)

    def spots(self, k: Stage, x: _State) -> PerAsset:
        return x[0]

    def with_spots(self, x: _State, spots: PerAsset) -> _State:
        return spots, x[1]

    def factors(self, k: Stage, x: _State) -> Float[jax.Array, "factors"]:
        spots, variances = x
        if self.assets <= 2:
            return jnp.reshape(variances, -1)
        # A guide sees how far its leading factors move, and so the vols of the best or worst spots.
        return jnp.reshape((spots * variances).sum() / jnp.maximum(spots.sum(), 1e-30), 1)
