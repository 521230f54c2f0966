"""The guided estimator's mean is right for any advice at all, however poor."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts import put
from finance_reference import normal_nodes
from reference import assert_mean, iid_value

import musejax as mj
from musejax._engine import audits, faults
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.packed import Packed
from musejax._engine.tiles import in_parts
from musejax._estimator.advice import Advice, Schedule
from musejax._estimator.audit import Auditor, begun, ends_of, root_of
from musejax._estimator.controls import Along, Bend, Each, Kink, Leading, Parabola, Ramp, Straight
from musejax._estimator.drift import Mixture, Trail
from musejax._estimator.guided import follow, rule_value
from musejax._guides.plan import R

STAGES, DRAWS, LANES = 3, 2**19, 3072
RULES = "spoiled", "random", "wrong"


def _normal(z):
    return (z[0] + z[1]) / 2**0.5


def _gain(xp, x, before, a):
    """It pays to repeat an action."""
    return xp.where(a == 2, 0.6, (1 - 2 * a) * x) + 0.5 * (a == before)


STOPPING = mj.Problem(0.0, lambda k, x, z: _normal(z), lambda k, x: x, STAGES, noise=mj.Normal(2))
ACTING = mj.Control(
    (0.0, 0),
    lambda k, x, a, z: (_normal(z), a),
    lambda k, x, a: _gain(jnp, *x, a),
    STAGES,
    actions=3,
    allowed=lambda k, x, a: (a < 2) | (x[1] < 2),
    noise=mj.Normal(2),
)


def acting_value():
    z, weights = normal_nodes(4001)
    going_on, a = np.zeros(3), np.arange(3)
    for _ in range(STAGES):
        worths = _gain(np, z[:, None, None], a[:, None], a) + going_on
        going_on = weights @ np.where((a < 2) | (a[:, None] < 2), worths, -np.inf).max(axis=2)
    return going_on[0]


class Careless(NamedTuple):
    """Its rule, controls, drifts, chances and guesses have nothing to do with the problem."""

    rule: int
    budget: np.ndarray = np.full(1, 0.9)
    mixture: Mixture = Mixture(
        np.array([0, 0.5, -0.3]), np.array([0.5, 0.375, 0.125]), np.array(0.3), np.array(True)
    )

    @property
    def schedule(self):
        return Schedule(np.array(2.0), R, self.budget, growth=1 / 8, steepness=1 / 6)

    def blank_notes(self, lanes):
        return ()

    def advise(self, visit, floor, depth, weight):
        x, offers = jax.tree.leaves(visit.x)[0], visit.offers
        whim = jnp.sin(97 * x + visit.k + depth)
        rows = np.arange(len(offers))[:, None]
        liking = jnp.stack([offers + 1.5 * (rows == 0), jnp.sin(40 * whim * (1 + rows)), -offers])
        vectors = jnp.stack([jnp.stack([whim, 1 + 0 * x]), jnp.stack([3 + x * x, -whim])])
        shapes = [
            Straight(0.1),
            Parabola(0.1 + whim / 20),
            Kink(0.3, 0.2 + whim),
            Ramp(0.1, x, 0.1),
        ]
        return Advice(
            option=jnp.where(offers > -jnp.inf, liking[self.rule], -jnp.inf).argmax(0).astype("i4"),
            value=whim,
            leading=vectors[0],
            controls=[Leading(shapes), Along(vectors, shapes), Each(shapes[2:]), Bend(jnp.tanh)],
            wish=0.7 + whim / 4,
            presumed=0.3 + whim / 10,
            scale=1 + 0 * x,
            caution=0.3 + 0 * x,
            broken=x > 99,
            noted=lambda notes, weight, picked: notes,
        )


@jax.jit
def draws(problem, guide):
    def ends(tile):
        def part(parents, is_used, key):
            path = begun(batch, parents, is_used, key, branches=tile.depth > 0)
            path, draw = follow(problem, guide, path, tile.depth, tile.depth == 0)
            return Packed.of(ends_of(batch, guide, path, draw, tile.depth == 0, True)), draw.pick

        return in_parts(part, tile, parts=1)

    batch, rule, key = Batch(problem), Auditor(guide.schedule, problem._node, 2), np.zeros(2, "u4")
    root = root_of(problem)
    paths = audits.walk(problem, root, ends, rule, 0, key, DRAWS, DRAWS, LANES).paths(DRAWS)
    return paths.rule, paths.rule + paths.correction, paths.fault


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("problem", "truth", "caps"),
    [
        (STOPPING, iid_value(STAGES), (0.011, 0.011, 0.012)),
        (ACTING, acting_value(), (0.007, 0.015, 0.025)),
    ],
    ids=["stopping", "actions"],
)
def test_any_rule_gives_the_exact_value(problem, truth, caps, rule):
    cap = caps[RULES.index(rule)]
    own, values, fault = draws(current(problem, None)[0], Careless(RULES.index(rule)))
    assert fault == faults.NONE and own.mean() < truth - 10 * cap
    assert_mean(values, truth, cap=cap)


def test_a_weight_undoes_its_drift_exactly():
    """By quadrature over one step, as a wrong weight can hide in the noise of mild drifts."""
    (z, chances), mixture = normal_nodes(401), Careless(0).mixture
    along = (z + mixture.drifts[:, None]).ravel()
    weight = mixture.weight(Trail(along, 1))
    draw = SimpleNamespace(control=along, weight=weight, hedge=weight - 1)
    values = rule_value(Careless(0), SimpleNamespace(paid=np.exp(along)), draw, True)
    mean = np.outer(mixture.shares, chances).ravel() @ np.asarray(values, float)
    assert mean == pytest.approx(np.exp(0.5), abs=1e-5)


def test_chances_that_sum_to_over_one_are_a_fault():
    values, fault = draws(current(STOPPING, None)[0], Careless(0, budget=np.full(1, 50.0)))[1:]
    assert np.isnan(values).any()
    with pytest.raises(ValueError, match="break what the estimator's proof needs"):
        faults.raise_if_any(fault)


@pytest.mark.parametrize(
    ("part", "field", "value", "need"),
    [
        ("audits", "budget", 1.0, "sum to under 1"),
        ("audits", "r", 0.5, "a finite cost"),
        ("audits", "children", 7.0, "two equal halves"),
        ("mixture", "shares", [0.28] + [0.03] * 24, "the chances drawn with"),
        ("mixture", "drifts", 0.1, "some paths never drift"),
    ],
)
def test_a_guide_that_would_bias_the_draws_is_refused(part, field, value, need, tmp_path):
    guide = mj.fit_guide(put(), 0)
    old = getattr(guide, part)
    bad = guide._replace(
        **{part: old._replace(**{field: np.full_like(getattr(old, field), value)})}
    )
    with pytest.raises(ValueError, match=f"would bias the draws, .*{need}"):
        mj.estimate(put(), 0, 100, method=mj.Guided(guide=bad))
    bad.save(tmp_path / "guide")
    with pytest.raises(ValueError, match=need):
        mj.load_guide(tmp_path / "guide")


@pytest.mark.slow
def test_such_a_guide_gives_no_number_under_jit():
    guide = mj.fit_guide(put(), 0)
    bad = guide._replace(audits=guide.audits._replace(children=np.array(7.0)))
    mean = jax.jit(lambda g: mj.sample(put(), 0, 4096, method=mj.Guided(guide=g)).values.mean())
    assert np.isnan(mean(bad))
    assert mean(guide) == pytest.approx(8.19084, abs=0.01)
