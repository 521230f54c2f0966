"""Draw docs/picture.png, which the README shows. It needs the `plot` extra."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import musejax as mj


def quadratic(k, spots):
    a, b = spots / 100
    return jnp.stack([a, b, a * a, b * b, a * b])


model = mj.GBM([100.0, 100.0], 0.2, 0.05, dividend=0.1)
option = mj.bermudan(model, mj.MaxCall(100.0), np.arange(1, 10) / 3)
guide, spots = mj.fit_guide(option, key=0), np.linspace(60, 200, 141)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
methods = {
    "Guided MUSE": mj.Guided(guide=guide),
    "Longstaff–Schwartz on a quadratic basis": mj.baselines.LongstaffSchwartz(features=quadratic),
}
for label, method in methods.items():
    result = mj.estimate(option, key=0, n=2 * 10**6, method=method)
    mj.plot.running_mean(result, truth=13.9018, label=label, ax=left)
left.set(ylim=(13.7, 14.0), title="A max-call on two assets; dotted, its true value")
mj.plot.policy(option, spots, spots, guide=guide, k=6, ax=right)
right.set(xlabel="first spot", ylabel="second spot", title="The fitted rule after two years")
figure.savefig(Path(__file__).parents[1] / "docs/picture.png", dpi=90)
