"""How heavy are plain MUSE's tails, and do its intervals hold? On independent normals.

python bench/tails.py index       # the levels' second moments against the derivation
python bench/tails.py coverage    # 200 keys of 100,000 draws at each horizon
"""

import argparse
import math

import numpy as np
from paper import LONGEST, exact_value, normals
from scipy.stats import norm

import musejax as mj
from musejax._methods.schedule import tail_index

CHUNK, LEVELS = 2**22, range(4, 11)


def index(keys):
    """How fast `E Δ_N²` falls at the first stage. The variance is finite if that beats `p(N)`.

    Children are draws of the problem that is one stage shorter, so one long run serves all levels.
    """
    print("| Stages | r | θ | Derived fall of log2 E Δ² a level | Measured, levels 4 to 10 |")
    print("|---" * 5 + "|")
    for r in [*(np.full(horizon - 1, 0.6) for horizon in (2, 3, 4)), mj.finite_variance_r(3)]:
        method, moments = mj.MUSE(r=r[0]), []
        for key in range(math.ceil(250 / mj.expected_cost(r[0], r.size)) if r.size > 1 else 8):
            means = np.asarray(mj.sample(normals(r.size), key, CHUNK, method=method).values, float)
            moments.append([])
            for level in range(1, LEVELS.stop):
                halves = means.reshape(-1, 2)
                means = halves.mean(axis=1)
                if level in LEVELS:
                    moments[-1].append(_mean_square(halves).mean())
        moments, random = np.array(moments), np.random.default_rng(0)
        resampled = [random.choice(moments, len(moments)).mean(axis=0) for _ in range(200)]
        falls = -np.polyfit(LEVELS, np.log2([moments.mean(axis=0), *resampled]).T, 1)[0]
        print(
            f"| {r.size + 1} | {r[0]:g} | {-math.log2(1 - r[0]):.2f} "
            f"| {min(1.5, tail_index(r[1:]) - 1):.2f} | {falls[0]:.2f} ± {falls[1:].std():.2f} |",
            flush=True,
        )


def _mean_square(halves):
    """Of Δ over a standard normal reward. It is half the reward's distance to the nearer half."""
    low, high = np.sort(halves).T
    middle = (low + high) / 2

    def integral(edge):
        # Of (x - edge)² against the normal density, from the edge to the middle.
        mass, ends = norm.cdf(middle) - norm.cdf(edge), norm.pdf([edge, middle])
        return np.abs((1 + edge**2) * mass - edge * ends[0] + (2 * edge - middle) * ends[1])

    return (integral(low) + integral(high)) / 4


def coverage(keys):
    print("| Stages | Covered | Warned of the draws seen | Covered or warned at all |")
    print("|---" * 4 + "|")
    for horizon in range(3, LONGEST + 1):
        rows = []
        for key in range(keys):
            res = mj.estimate(normals(horizon), key, 100_000, method=mj.MUSE(r=0.6), progress=False)
            low, high = res.interval(0.95)
            covered = low <= exact_value(horizon) <= high
            seen = any("draws hold" in warning for warning in res.warnings)
            rows.append([covered, seen, covered or bool(res.warnings)])
        shares = (f"{share:.1%}" for share in np.mean(rows, axis=0))
        print(f"| {horizon} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["index", "coverage"])
    parser.add_argument("--keys", type=int, default=200)
    args = parser.parse_args()
    globals()[args.study](args.keys)
