"""Are vega and rho within their error bars? Against differences of the zoo's references.

python bench/sensitivities.py [words]
"""

import inspect
import sys

import numpy as np
import zoo

import musejax as mj


def directions(name):
    """Of the vol and of the rate.

    At a zero rate the value bends without bound on the side where early exercise begins to pay. So
    a put's rate moves down, and a call's up.
    """
    return (1e-3, 0), (0, -1e-5 if "put" in name else 1e-5)


def slope(truth, direction):
    here, near, far = (truth(bump=i * np.array(direction)) for i in range(3))
    return (4 * near - far - 3 * here) / (2 * sum(direction))


def main():
    print("| Contract | Vega | Miss, in errors | Rho | Miss, in errors |\n|---|---|---|---|---|")
    misses = []
    for key, (name, contract) in enumerate(zoo.ZOO.items()):
        chosen = not sys.argv[1:] or any(word in name for word in sys.argv[1:])
        if not chosen or "bump" not in inspect.signature(contract.truth).parameters:
            continue
        if "continuous" in name:
            continue
        found, cells = mj.greeks(contract.option(), key, 100_000, which=["vega", "rho"]), []
        for greek, direction in zip((found.vega, found.rho), directions(name), strict=True):
            value, stderr = np.ravel(greek.value)[0], np.ravel(greek.stderr)[0]
            misses.append(
                (value - slope(contract.truth, direction)) / (stderr + 1e-6 * abs(value) + 1e-12)
            )
            cells += [f"{value:.5g} ± {stderr:.2g}", f"{misses[-1]:+.1f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    within = [np.sum(np.abs(misses) < limit) for limit in (2, 4)]
    print(f"\nOf {len(misses)}, {within[0]} are within 2 standard errors and {within[1]} within 4.")


if __name__ == "__main__":
    main()
