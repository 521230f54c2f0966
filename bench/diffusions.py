"""Seeded options under Heston, local vol, CEV and a short rate, with values in continuous time.

The values are closed forms, or finite differences on two grids, extrapolated. None uses musejax.
`python bench/diffusions.py` lists some, each with the bound on its own error.
"""

import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from families import Contract, even
from scipy import integrate, sparse, stats
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

import musejax as mj

STYLES = "European", "Bermudan", "American"
DATES = 4  # of a Bermudan option
SPOT = 100.0


def cases(seed, count) -> Iterator[tuple[str, Contract]]:
    """Each model in turn, in each style. Those of one model and style share compiled shapes."""
    kinds = itertools.cycle(itertools.product(STYLES, MODELS))
    for number, (style, name) in zip(range(count), kinds, strict=False):
        yield f"{style} {name} {number}", MODELS[name](np.random.default_rng([seed, number]), style)


def _any_heston(rng, style):
    low = [90, 0.01, 0, 0.02, 0.8, 0.02, 0.2, -0.9, 0.7]
    high = [115, 0.07, 0.03, 0.1, 5, 0.1, 2, 0.2, 1]
    return heston(style, *rng.uniform(low, high))


def _any_local_vol(rng, style):
    knots = np.array([70, 88, 100, 112, 135]) + rng.uniform(-5, 5, 5)
    vols = rng.uniform(0.15, 0.3) * np.array([1.6, 1.25, 1, 0.9, 1.1]) * rng.uniform(0.8, 1.2, 5)
    strike, rate, dividend, early, years = rng.uniform(
        [90, 0.01, 0, -0.2, 0.5], [115, 0.07, 0.03, 0.5, 2]
    )
    return local_vol(style, strike, rate, dividend, knots, vols, early, years)


def _any_cev(rng, style):
    return cev(style, *rng.uniform([85, 0.01, 0.2, 0.2, 0.5], [115, 0.07, 0.6, 0.95, 2]))


def _any_short_rate(rng, style):
    return short_rate(
        style, *rng.uniform([3, 0.03, 0.2, 0.04, 0.05, 1], [5, 0.06, 2, 0.07, 0.4, 2])
    )


MODELS = {
    "Heston": _any_heston,
    "local vol": _any_local_vol,
    "CEV": _any_cev,
    "short rate": _any_short_rate,
}


def heston(style, strike, rate, dividend, v0, kappa, theta, xi, rho, years):
    """A put. The finite differences give only what early exercise adds to Heston's formula."""
    law = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
    model = mj.Heston(SPOT, rate=rate, dividend=dividend, **law)
    european = heston_put(SPOT, strike, rate, dividend, years, **law)

    def on_grid(fineness):
        spots = _around(strike, 0.05 * strike, 10 * strike, 90 * fineness)
        variances = _around(0, v0 / 10, 1 + 3 * xi**2, 30 * fineness)
        s, v = (x.ravel() for x in np.meshgrid(spots, variances, indexing="ij"))
        slope_s, curve_s = _derivatives(spots)
        slope_v, curve_v = _derivatives(variances)
        each_s, each_v = sparse.identity(spots.size), sparse.identity(variances.size)
        terms = [
            ((rate - dividend) * s, sparse.kron(slope_s, each_v)),
            (v * s**2 / 2, sparse.kron(curve_s, each_v)),
            (kappa * (theta - v), sparse.kron(each_s, slope_v)),
            (xi**2 * v / 2, sparse.kron(each_s, curve_v)),
            (rho * xi * v * s * (v < v.max()) * (s < s.max()), sparse.kron(slope_s, slope_v)),
            (-rate + 0 * s, sparse.identity(s.size)),
        ]
        generator = sum(sparse.diags(weight) @ matrix for weight, matrix in terms)
        paid = np.maximum(strike - s, 0)
        late, early = (_solved(generator, paid, years, x, 6 * fineness) for x in (STYLES[0], style))
        gain = (early - late).reshape(spots.size, -1)
        return european + CubicSpline(variances, CubicSpline(spots, gain)(SPOT))(v0)

    found = (european, 1e-7) if style == "European" else _extrapolated(on_grid)
    return _contract(model, mj.Put(strike), style, years, *found)


def heston_put(spot, strike, rate, dividend, years, *, v0, kappa, theta, xi, rho):
    """A European one, by Lewis's integral."""
    forward = spot * np.exp((rate - dividend) * years)

    def integrand(u):
        power = 0.5 + 1j * u
        pull = kappa - rho * xi * power
        root = np.sqrt(pull**2 + xi**2 * (u**2 + 0.25))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root * years)
        level = (pull - root) * years - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        loading = (pull - root) * (1 - decay) / (1 - ratio * decay)
        exponent = (kappa * theta * level + v0 * loading) / xi**2
        return np.exp(exponent + 1j * u * np.log(forward / strike)).real / (u**2 + 0.25)

    area = integrate.quad(integrand, 0, np.inf, limit=1000, epsabs=1e-10, epsrel=1e-10)[0]
    return np.exp(-rate * years) * (strike - np.sqrt(forward * strike) * area / np.pi)


def local_vol(style, strike, rate, dividend, knots, vols, early, years):
    """A put on a surface with a kink at each knot. Today's is `1 + early` times as high."""

    def vol(t, s, xp=jnp):
        return xp.interp(s, xp.asarray(knots), xp.asarray(vols)) * (1 + early * xp.exp(-2 * t))

    def on_grid(fineness):
        s = _around(strike, 0.2 * strike, 20 * strike, 1500 * fineness)
        slope, curve = _derivatives(s)
        fixed = sparse.diags((rate - dividend) * s) @ slope - rate * sparse.identity(s.size)

        def generator(t):
            return fixed + sparse.diags((vol(t, s, np) * s) ** 2 / 2) @ curve

        values = _solved(generator, np.maximum(strike - s, 0), years, style, 12 * fineness)
        return CubicSpline(s, values)(SPOT)

    model = mj.LocalVol(SPOT, vol, rate, dividend)
    return _contract(model, mj.Put(strike), style, years, *_extrapolated(on_grid))


def cev(style, strike, rate, vol, power, years):
    """A put, on a spot that stays at zero once it is there. `vol` is that at today's spot."""
    scale = vol * SPOT ** (1 - power)
    model = mj.SDE(SPOT, lambda t, x: rate * x, lambda t, x: scale * x**power, rate=rate)
    if style == "European":
        found = cev_put(SPOT, strike, rate, scale, power, years), 1e-7
    else:
        law = lambda s: (rate * s, scale * s**power, rate + 0 * s)  # noqa: E731
        found = one_factor(law, lambda s: strike - s, SPOT, strike, 50 * strike, years, style)
    return _contract(model, mj.Put(strike), style, years, *found)


def cev_put(spot, strike, rate, scale, power, years):
    """A European one, by Schroder's formula."""
    rest = 1 - power
    variance = scale**2 * (
        -np.expm1(-2 * rate * rest * years) / (2 * rate * rest) if rate else years
    )
    owed = strike * np.exp(-rate * years)
    a, c = (x ** (2 * rest) / (rest**2 * variance) for x in (owed, spot))
    return owed * stats.ncx2.sf(c, 1 / rest, a) - spot * stats.ncx2.cdf(a, 1 / rest + 2, c)


def short_rate(style, strike, today, speed, mean, vol, years):
    """A call on Cox, Ingersoll and Ross's rate, in percent, which discounts it too."""
    model = mj.SDE(
        today,
        drift=lambda t, r: speed * (mean - r),
        diffusion=lambda t, r: vol * jnp.sqrt(r),
        rate=lambda t, r: r[0],
        spots=lambda r: 100 * r,
    )
    law = lambda r: (speed * (mean - r), vol * np.sqrt(r), r)  # noqa: E731
    found = one_factor(law, lambda r: 100 * r - strike, today, strike / 100, 4, years, style)
    return _contract(model, mj.Call(strike), style, years, *found)


def one_factor(law, gain, today, kink, top, years, style):
    """The value of `gain` where positive, and its error. `law(x)` is drift, noise and rate."""

    def on_grid(fineness):
        x = _around(kink, 0.3 * kink, top, 1000 * fineness)
        drift, diffusion, rate = law(x)
        slope, curve = _derivatives(x)
        generator = sparse.diags(drift) @ slope + sparse.diags(diffusion**2 / 2) @ curve
        paid = np.maximum(gain(x), 0)
        values = _solved(generator - sparse.diags(rate), paid, years, style, 40 * fineness)
        return CubicSpline(x, values)(today)

    return _extrapolated(on_grid)


def _contract(model, payoff, style, years, value, error):
    def option():
        if style == "American":
            return mj.american(model, payoff, years)
        return mj.bermudan(model, payoff, even(DATES if style == "Bermudan" else 1, years))

    return Contract(option, lambda: float(value), float(error))


def _extrapolated(on_grid):
    """For errors of order two. What is left is bounded for any order from one up."""
    coarse, fine = on_grid(1), on_grid(2)
    return fine + (fine - coarse) / 3, abs(fine - coarse) * 2 / 3 + 5e-6 * fine


def _around(centre, width, top, intervals):
    """Points from 0 to about `top`, which crowd within `width` of the `centre`, and include it."""
    below, above = np.arcsinh(np.array([centre, top - centre]) / width)
    before = round(10 * below / (below + above)) * intervals // 10
    spacing = below / before if before else above / intervals
    return (centre + width * np.sinh(spacing * (np.arange(intervals + 1) - before))).clip(0)


def _derivatives(x):
    """The first and the second, as matrices. At the ends they are one-sided, and zero."""
    a, b = np.diff(x)[:-1], np.diff(x)[1:]
    inner = np.arange(1, x.size - 1)

    def matrix(*weights):
        places = np.tile(inner, 3), np.concatenate([inner - 1, inner, inner + 1])
        return sparse.lil_matrix(
            sparse.coo_matrix((np.concatenate(weights), places), (x.size,) * 2)
        )

    slope = matrix(-b / (a * (a + b)), (b - a) / (a * b), a / (b * (a + b)))
    c, d = a[0], b[0]
    slope[0, :3] = -(2 * c + d) / (c * (c + d)), (c + d) / (c * d), -c / (d * (c + d))
    slope[-1, -2:] = -1 / b[-1], 1 / b[-1]
    return slope.tocsr(), matrix(2 / (a * (a + b)), -2 / (a * b), 2 / (b * (a + b))).tocsr()


def _solved(generator, paid, years, style, steps):
    """Today's values, by TR-BDF2, with Ikonen and Toivanen's splitting for an American option.

    `generator` is a matrix, or a function of the time. Each period takes so many `steps`.
    """
    # Periods are shorter near the end, where the value is rough and the boundary moves quickly.
    ends = np.append([0, 0.25], 1 - 0.5 ** np.arange(1, 8))
    ends = np.append(ends, 1) if style != "Bermudan" else np.linspace(0, 1, 2 * DATES + 1)
    share = 1 - 0.5**0.5
    values, push = paid, 0 * paid
    for period in reversed(range(len(ends) - 1)):
        dt = years * (ends[period + 1] - ends[period]) / steps
        for step in range(steps):
            if callable(generator) or not step:
                middle = years * ends[period + 1] - (step + 0.5) * dt
                matrix = generator(middle) if callable(generator) else generator
                implicit = sparse.identity(paid.size) - share * dt * matrix
                solve = splu(
                    implicit.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0
                ).solve
            if style != "American":
                values = _stepped(solve, values, 0)
                continue
            # What exercise adds is first taken from the step before, and then corrected.
            for _ in range(3):
                free = _stepped(solve, values, share * dt * push) - dt * push
                push = np.maximum(paid - free, 0) / dt
            values = np.maximum(free, paid)
        if style == "Bermudan" and period and period % 2 == 0:
            values = np.maximum(values, paid)
    return values


def _stepped(solve, values, source):
    part = 2 * solve(values + source) - values
    return solve(values + (part - values) * (1 + 2**0.5) / 2 + source)


if __name__ == "__main__":
    for name, contract in cases(0, 12):
        print(f"{name:24} {contract.truth():10.6f} ± {contract.slack:.0e}")
