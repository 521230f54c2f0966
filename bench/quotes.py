"""American options against QuantLib, and a chain against separate calls."""

import time

import numpy as np
import zoo

import musejax as mj


def american_row(seed):
    """A random option, priced cold to a standard error of 0.03% of its value."""
    random = np.random.default_rng([16, seed])
    shape, days = str(random.choice(["Put", "Put", "Call"])), int(np.exp(random.uniform(2, 7.5)))
    vol, rate = random.uniform(0.1, 0.6), random.uniform(0, 0.1)
    dividend = float(random.choice([0, random.uniform(0, 0.08)]))
    strike = 100 * np.exp(random.uniform(-2, 2) * vol * np.sqrt(days / 365))
    contract = zoo.american(shape, 100.0, strike, rate, dividend, vol, days)
    truth, began = contract.truth(), time.perf_counter()
    res = mj.estimate(contract.option(), seed, tol=3e-4 * truth)
    found = {"value": res.value, "stderr": res.stderr, "bias": res.remaining_bias, "truth": truth}
    return found | {"seconds": time.perf_counter() - began, "warned": len(res.warnings)}


CHAINS = {
    "Put, 50 dates": lambda k: mj.bermudan(mj.GBM(100, 0.2, 0.05), mj.Put(k), zoo.even(50, 1)),
    "American put": lambda k: mj.american(mj.GBM(100, 0.2, 0.05), mj.Put(k), 1),
    "Max-call, 2 assets": lambda k: mj.bermudan(
        mj.GBM([100, 100], 0.2, 0.05, 0.1), mj.MaxCall(k), zoo.even(9, 3)
    ),
}


def chain_row(name, draws):
    """Twenty strikes each way, compilation apart."""
    option, strikes = CHAINS[name], np.linspace(81, 119, 20)
    mj.chain(option(100), 0, 1000, strikes=[95, 105])
    began = time.perf_counter()
    apart = [mj.estimate(option(strike), 1, draws) for strike in strikes]
    middle = time.perf_counter()
    chain = mj.chain(option(100), 2, draws, strikes=strikes)
    end = time.perf_counter()
    value, stderr = np.array([[r.value, r.stderr] for r in apart]).T
    if (np.abs(chain.value - value) > 5 * np.hypot(chain.stderr, stderr) + 1e-5).any():
        raise SystemExit(f"the chain disagrees with separate calls:\n{chain}\n{value}")
    errors = chain.stderr / stderr
    found = {"name": name, "draws": draws, "apart": middle - began, "chain": end - middle}
    return found | {
        "errors": float(np.median(errors)),
        "worst": float(errors.max()),
        "warned": len(chain.warnings),
    }
