"""A stored run belongs to one problem, and to that one on any machine and in any release."""

import copy
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import variants
from driver_jobs import PATIENCE, precision, process
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from variants import KINDS, changed, run, terms

import musejax as mj
from musejax._driver import fingerprint

slow = pytest.mark.slow
ELSEWHERE = {
    "machine": {},
    "jax": {"tracer": "jax 9", "program": ""},
    "release": {"release": "9", "program": ""},
}


def stored(result, where=None, names=True):
    """As another installation wrote it. Without `names`, that held all its numbers otherwise."""
    record = json.loads(result.to_json())
    if where:
        record["problem"] |= ELSEWHERE[where]
        record["problem"]["detail"]["machine"] = "another"
    if not names:
        record["problem"]["detail"]["leaves"] = []
    return mj.Result.from_json(json.dumps(record))


def merges(result, problem):
    try:
        return result.merge(run(problem, key=1)).n == 2
    except ValueError as error:
        assert "different problems" in str(error)
        return False


def assert_refused(problem, other, folder):
    result = run(problem, checkpoint=(path := folder / "run.json"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        run(other, n=2, checkpoint=path)
    assert path.read_bytes() == before and not merges(result, other)
    assert run(problem, n=2, checkpoint=path).n == 2


def test_a_callable_bond_is_not_resumed_with_other_call_prices(tmp_path):
    def bond(price):
        model = mj.HullWhite(0.04, 0.05, 0.01)
        return mj.bond(model, 0.08, [1, 2, 3], call_dates=[1], call_prices=price)

    assert_refused(bond(100), bond(130), tmp_path)


@pytest.mark.parametrize("kind", ["problem", "rare", "bond"])
@settings(max_examples=4, phases=[Phase.generate])
@given(data=st.data())
def test_a_generated_problem_with_one_term_changed_is_refused(kind, data, tmp_path_factory):
    sizes, usual = st.floats(0.98, 1.02), terms(kind)
    own = {name: x * data.draw(sizes) for name, x in usual.items() if isinstance(x, float)}
    name, share = data.draw(st.sampled_from(list(usual))), data.draw(st.floats(1e-3, 1e-2))
    other = own | {name: changed((usual | own)[name], share)}
    assert_refused(KINDS[kind](**own), KINDS[kind](**other), tmp_path_factory.mktemp("run"))


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_term_counts_in_any_installation_and_rounding_in_none(kind):
    result, usual = run(KINDS[kind]()), terms(kind)
    copies = [stored(result, where) for where in (None, *ELSEWHERE)]
    rounded = {name: x * (1 + 1e-15) for name, x in usual.items() if isinstance(x, float)}
    assert all(merges(each, KINDS[kind](**rounded)) for each in copies)
    assert merges(stored(result, "release", names=False), KINDS[kind](**rounded))
    for name, value in usual.items():
        other = run(KINDS[kind](**{name: changed(value, 0.01)}), key=1)
        for each in copies[: 1 if name == "small" else None]:
            with pytest.raises(ValueError, match="different problems"):
                each.merge(other)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("problem", ["drift", "fee", "cash", "cancel", "discount", "flip"]),
        ("rare", ["chance", "floor"]),
        ("bond", ["coupon", "call", "put", "redemption", "clean"]),
        pytest.param("endless", ["discount", "stay", "cost"], marks=slow),
        pytest.param("control", ["mean", "left", "fee", "most", "minimize"], marks=slow),
        pytest.param("nested", ["vol", "strike", "premium"], marks=slow),
        pytest.param("contract", ["coupon", "strike", "call", "memory"], marks=slow),
    ],
)
def test_a_release_with_other_arrays_tells_problems_apart_by_their_paths(kind, names):
    old = stored(run(KINDS[kind]()), "release", names=False)
    assert merges(old, KINDS[kind]())
    for name in names:
        assert not merges(old, KINDS[kind](**{name: changed(terms(kind)[name], 0.01)})), name


def tabled(table):
    """No probe reads any entry but the first."""
    return mj.Problem(0, lambda k, x, z: x, lambda k, x: jnp.asarray(table)[x], 1)


SIZES = st.floats(-12, 30).map(lambda power: 10**power)


@settings(max_examples=10)
@given(
    st.lists(SIZES | st.sampled_from([np.inf, -np.inf, np.nan, 0]), min_size=6, max_size=6), SIZES
)
def test_an_entry_keeps_its_digits_beside_any_others(others, entry):
    result = run(tabled(table := np.array([1, *others, entry], np.float32)))
    finite = np.isfinite(table) & (table != 0)
    rounded = np.where(finite, np.nextafter(table, np.float32(0)), table)
    assert merges(result, tabled(rounded)) != jax.config.jax_enable_x64
    assert not merges(result, tabled(table * np.append(np.ones(7), 1.01).astype(np.float32)))


def test_a_key_that_a_function_holds_counts_too():
    def problem(seed):
        key = jax.random.key(seed)
        return mj.Problem(0, lambda k, x, z: x, lambda k, x: x * jax.random.bits(key), 1)

    assert merges(run(problem(3)), problem(3)) and not merges(run(problem(3)), problem(4))


def test_another_machine_may_round_an_entry_near_zero():
    table = np.linspace(-1, 1, 9).astype(np.float32)
    result = stored(run(tabled(table)), "machine")
    noise = np.random.default_rng(0).normal(0, 1e-7, 9).astype(np.float32)
    assert merges(result, tabled(table + noise))
    assert not merges(result, tabled(table + np.float32(1e-4) * (table == 0)))


def test_a_run_makes_its_fingerprint_only_when_it_is_stored_or_merged(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "_probe", None)
        patch.setattr(fingerprint, "Fingerprint", None)
        result = run(KINDS["problem"]())
        assert result == run(KINDS["problem"]()) and "Blank" in repr(result)
    result = run(KINDS["problem"]())
    for other in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert other == result and merges(other, KINDS["problem"]())
        assert not merges(other, KINDS["problem"](cap=51.0))


@slow
def test_a_bracket_and_a_guides_functions_need_no_fingerprint(monkeypatch):
    monkeypatch.setattr(fingerprint, "_probe", None)
    method = mj.Guided(continuation=lambda k, x: 0 * x)
    assert mj.estimate(KINDS["problem"](), 0, 50, method=method).bounds is not None


def test_a_late_fingerprint_is_of_the_problem_as_it_was_run():
    def problem(table):
        reward = jax.tree_util.Partial(lambda table, k, x: jnp.asarray(table)[x], table)
        return mj.Problem(0, lambda k, x, z: x, reward, 1)

    result = run(problem(table := np.ones(2)))
    table[1] = 2
    with precision(x64=not jax.config.jax_enable_x64):
        result.to_json()
    assert merges(result, problem(np.ones(2))) and not merges(result, problem(table))


@slow
def test_another_process_has_the_same_fingerprints(tmp_path_factory):
    with process([variants.__file__], tmp_path_factory) as child:
        assert child.wait(PATIENCE) == 0, child.err.read_text()
    records = json.loads(child.out.read_text())
    assert list(records) == list(KINDS)
    for kind, record in records.items():
        assert record["problem"] == json.loads(run(KINDS[kind]()).to_json())["problem"], kind
