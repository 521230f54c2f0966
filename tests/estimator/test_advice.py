"""A guide that breaks what the proof needs gives no number."""

import jax
import numpy as np
import pytest
from contracts import put

import musejax as mj


def damaged(part, field, value):
    guide = mj.fit_guide(put(), 0)
    old = getattr(guide, part)
    new = old._replace(**{field: np.full_like(getattr(old, field), value)})
    return guide._replace(**{part: new})


@pytest.mark.parametrize(
    ("part", "field", "value", "need"),
    [
        ("audits", "budget", 1.0, "sum to under 1"),
        ("audits", "children", 0.0, "an audit has children"),
        ("mixture", "shares", [0.28] + [0.03] * 24, "the chances drawn with"),
        ("mixture", "drifts", 0.1, "some paths never drift"),
    ],
)
def test_a_guide_that_would_bias_the_draws_is_refused(part, field, value, need, tmp_path):
    bad = damaged(part, field, value)
    with pytest.raises(ValueError, match=f"would bias the draws, .*{need}"):
        mj.estimate(put(), 0, 100, method=mj.Guided(guide=bad))
    bad.save(tmp_path / "guide")
    with pytest.raises(ValueError, match=need):
        mj.load_guide(tmp_path / "guide")


@pytest.mark.slow
def test_such_a_guide_gives_no_number_under_jit():
    mean = jax.jit(lambda g: mj.sample(put(), 0, 4096, method=mj.Guided(guide=g)).values.mean())
    assert np.isnan(mean(damaged("audits", "children", 0.0)))
    assert mean(mj.fit_guide(put(), 0)) == pytest.approx(8.19084, abs=0.01)
