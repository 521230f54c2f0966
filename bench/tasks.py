"""The measurements. `run.py` starts each in a process of its own, which prints JSON."""

import json
import math
import resource
import statistics
import sys

import cases
import numpy as np
import published
import references
import zoo
from cases import check, timed

import musejax as mj

# The paper's values, with their standard errors. At 1,000 assets no draw is in the money.
BASKET = {5: (2.161, 0.004), 100: (0.0043, 1e-4), 1000: (0.0, 0.0)}


def megabytes():
    """Peak resident memory of this process, which leaves out a GPU's own."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def node_rates(assets, repeats):
    """Nodes a second of plain MUSE and its peers, in alternating rounds."""
    import peers

    option = cases.basket_put(assets)
    n = 8_000_000 // (assets + 4)

    def recursion(function, n):
        def run(seed):
            draws, nodes = function(assets, n, seed)
            # A short run may meet no draw in the money, so its own error can be far too small.
            check(draws.mean(), max(draws.std(), 0.5) / math.sqrt(n), *BASKET[assets])
            return nodes

        return run

    def engine(seed):
        result = mj.estimate(option, seed, n, method=mj.MUSE(r=0.6), devices=1)
        check(result.value, result.stderr, *BASKET[assets])
        return result.nodes

    runners = {
        "python": recursion(peers.python_recursion, 2000),
        "numba": recursion(peers.numba_recursion, n // 2),
        "musejax": engine,
    }
    rounds = [
        {name: np.divide(*timed(run, seed)) for name, run in runners.items()}
        for seed in range(repeats + 1)
    ][1:]  # The first round compiles.
    medians = {name: statistics.median(r[name] for r in rounds) for name in runners}
    return medians | {"over_numba": statistics.median(r["musejax"] / r["numba"] for r in rounds)}


def per_digit(payoff, seconds, repeats):
    """Standard error² × seconds of guided MUSE, of QuantLib and of StOpt, each with its fit."""
    import peers

    if payoff == "basket-put":
        case, terms = cases.Case(cases.basket_put(), *BASKET[5]), (5, 0.0, 3)
    else:
        case, terms = cases.two_asset_max_call(), (2, 0.1, 9)
    mj.estimate(case.option, 0, 1000, method=mj.Guided(), devices=1)  # Compiles.

    def sized(peer, share):
        short, long = (timed(peer, payoff, *terms, n, 0)[1] for n in (1000, 201_000))
        return peer, int(200_000 * share * seconds / (long - short))

    # StOpt's fit is quick, so a short run of it costs as little for its error as a long one.
    others = sized(peers.quantlib, 1.15), sized(peers.stopt, 0.25)
    rounds = []
    for seed in range(1, repeats + 1):
        options = {"max_seconds": seconds, "method": mj.Guided(), "devices": 1}
        result, taken = timed(mj.estimate, case.option, seed, **options)
        check(result.value, result.stderr, case.truth, case.stderr)
        rounds.append([[result.value, result.stderr, taken]])
        for peer, samples in others:
            theirs, taken = timed(peer, payoff, *terms, samples, seed)
            check(*theirs, case.truth, 0.005 * case.truth)  # Its rule is not optimal.
            rounds[-1].append([*theirs, taken])
    costs = np.array([[error**2 * taken for _, error, taken in pair] for pair in rounds])
    return {
        "truth": case.truth,
        "rounds": rounds,
        "costs": np.median(costs, axis=0).tolist(),
        "ratios": np.median(costs / costs[:, :1], axis=0).tolist(),
    }


def scaling(method, assets, dates, n):
    """A run that follows one that compiles."""
    case = cases.put(dates) if assets == 1 else cases.geometric_put(assets, dates)
    chosen = mj.Guided() if method == "guided" else mj.MUSE(r=0.6)
    mj.estimate(case.option, 0, 64, method=chosen)
    result, seconds = timed(mj.estimate, case.option, 1, n, method=chosen)
    check(result.value, result.stderr, case.truth)
    return {"seconds": seconds, "megabytes": megabytes()}


def field_row(name):
    """One call from a cold start, to the standard error that is asked of this row."""
    row = published.ROWS[name]
    result, seconds = timed(mj.estimate, row.problem(), 0, tol=row.tol, max_seconds=row.seconds)
    if row.published:
        low, high = row.published
        check(result.value, result.stderr, (low + high) / 2, (high - low) / 8)
    found = {"value": result.value, "stderr": result.stderr, "seconds": seconds}
    return found | {"warnings": result.warnings, "published": row.published}


def first_price(name, n):
    """A contract of the zoo at default settings, from a cold start."""
    contract = zoo.ZOO[name]
    result, seconds = timed(mj.estimate, contract.option(), 0, n)
    truth = contract.truth()
    check(result.value, result.stderr, truth, contract.slack)
    found = {"value": result.value, "stderr": result.stderr, "seconds": seconds}
    return found | {"warned": len(result.warnings), "truth": truth}


def book(key, count):
    """Seconds for each trade of a book of unlike options, once one has compiled, and QuantLib's."""
    random = np.random.default_rng([26, key])

    def terms():
        days = np.arange(1, random.integers(6, 66)) * random.integers(3, 18)
        market = random.uniform([80, 0, 0, 0.1], [120, 0.08, 0.06, 0.5])
        return str(random.choice(["Put", "Call"])), 100.0, *market, days

    listed = [terms() for _ in range(count + 1)]
    trades = [zoo.single(*x[:-1], x[-1].size, x[-1][-1] / 365).option() for x in listed]
    theirs, seconds = timed(lambda: np.array([references.bermudan_risk(*x) for x in listed[1:]]))
    found = {"QuantLib": seconds / count}
    for name, which in ("values", []), ("Greeks", ["delta", "vega"]):
        mj.book(trades[:1], key, tol=0.01, which=which)
        table, seconds = timed(mj.book, trades[1:], key, tol=0.01, which=which)
        found[name] = seconds / count
    columns = table.columns
    ours = [columns[x] for x in ("value", "delta", "vega")]
    errors = [columns[x] for x in ("stderr", "delta_stderr", "vega_stderr")]
    for *each, off in zip(ours, errors, theirs.T, [0.002, 2e-4, 0.02], strict=True):
        for numbers in zip(*each, strict=True):
            check(*numbers, off)
    return found | {"vega": np.median(errors[-1]), "megabytes": megabytes()}


def greeks_cost(key):
    """Seconds for the first-order Greeks of a five-asset max-call, and for its price, warm."""
    option, which = cases.max_call(5), ["delta", "vega", "rho", "theta"]
    for own in key + 100, key:
        price, alone = timed(mj.estimate, option, own, 100_000)
        found, seconds = timed(mj.greeks, option, own, 100_000, which=which)
    for result in price, found:
        check(result.value, result.stderr, 26.1543, 0.001)
    return {"price": alone, "greeks": seconds, "vega": found.vega.stderr.mean()}


def heston_risk(key):
    """A job of STAC-A2's size, cold. The assets are alike, which checks each against the others."""
    model = mj.Heston(
        [100] * 5, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7, rate=0.05, corr=0.5
    )
    option = mj.bermudan(model, mj.BasketPut(100), np.arange(1, 253) / 252)
    which = ["delta", "vega", "cross_gamma"]
    found, seconds = timed(mj.greeks, option, key, 25_000, which=which)
    check(found.value, found.stderr, 3.8669, 0.003)
    figures = {}
    for name in which:
        greek = getattr(found, name)
        entries = np.triu_indices(5, 1) if name == "cross_gamma" else ...
        values, errors = greek.value[entries], greek.stderr[entries]
        for value, stderr in zip(values, errors, strict=True):
            check(value, stderr, values.mean())
        figures[name] = [values.mean(), errors.mean()]
    return {"figures": figures, "seconds": seconds, "megabytes": megabytes()}


def american_row(seed):
    """A random option, priced cold to a standard error of 0.03% of its value."""
    random = np.random.default_rng([16, seed])
    side = str(random.choice(["Put", "Put", "Call"]))
    days = int(np.exp(random.uniform(2, 7.5)))
    vol = random.uniform(0.1, 0.6)
    rate = random.uniform(0, 0.1)
    dividend = float(random.choice([0, random.uniform(0, 0.08)]))
    strike = 100 * np.exp(random.uniform(-2, 2) * vol * np.sqrt(days / 365))
    contract = zoo.american(side, 100.0, strike, rate, dividend, vol, days)
    truth = contract.truth()
    result, seconds = timed(mj.estimate, contract.option(), seed, tol=3e-4 * truth)
    found = {"value": result.value, "stderr": result.stderr, "bias": result.remaining_bias}
    return found | {"truth": truth, "seconds": seconds, "warned": len(result.warnings)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
