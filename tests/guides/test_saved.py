"""A saved guide comes back the same, and any other file is refused with the cause."""

import functools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts import max_call, put
from hypothesis import given
from hypothesis import strategies as st

import musejax as mj

JUMPS = {"intensity": 1.0, "jump_mean": -0.1, "jump_vol": 0.1}


@functools.cache
def guide_of(contract):
    return mj.fit_guide(contract(), 1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("guides") / "put.guide"
    guide_of(put).save(path)
    return path


@pytest.mark.parametrize("contract", [put, max_call])
def test_a_loaded_guide_gives_the_same_draws(contract, tmp_path):
    guide, path = guide_of(contract), tmp_path / "guide"
    guide.save(path)
    guide.save(str(path))
    loaded = mj.load_guide(path)
    assert jax.tree.all(jax.tree.map(np.array_equal, guide, loaded))
    runs = [mj.estimate(contract(), 0, 5000, method=mj.Guided(guide=g)) for g in (guide, loaded)]
    assert runs[0] == runs[1] and list(tmp_path.iterdir()) == [path]


def test_a_users_function_is_asked_for_again(tmp_path, saved):
    def rule(k, spots):
        return jnp.minimum(spots[0], 5.0)

    guide_of(put)._replace(own_continuation=rule).save(tmp_path / "own")
    with pytest.raises(ValueError, match="fitted with continuation: pass the same function"):
        mj.load_guide(tmp_path / "own")
    with pytest.raises(ValueError, match="fitted without features"):
        mj.load_guide(saved, features=rule)
    assert mj.load_guide(tmp_path / "own", continuation=rule).own_continuation(1, [9.0]) == 5


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (max_call, "3 stages, where this one has 9 stages"),
        (lambda: mj.bermudan(mj.GBM([1, 1], 0.2), mj.MaxPut(1), [1, 2, 3]), r"\(1,\), .* \(2,\)"),
        (lambda: mj.bermudan(mj.Merton(1, 0.2, 0, **JUMPS), mj.Put(1), [1, 2, 3]), "1 normals"),
    ],
)
def test_a_guide_for_another_shape_is_refused_with_the_cause(saved, problem, cause):
    with pytest.raises(ValueError, match=f"another shape .*{cause}.*call fit_guide"):
        mj.estimate(problem(), 0, 10, method=mj.Guided(guide=mj.load_guide(saved)))


@given(st.floats(0, 0.999), st.booleans())
def test_a_damaged_file_is_refused(saved, where, cut):
    data, path = bytearray(saved.read_bytes()), saved.with_name("damaged")
    at = int(where * len(data))
    data[at] ^= 0x40
    path.write_bytes(data[:at] if cut else data)
    with pytest.raises(ValueError, match="is damaged|is not a musejax guide|is empty"):
        mj.load_guide(path)


def test_other_files_are_neither_read_nor_replaced(tmp_path, saved):
    other = tmp_path / "other"
    for data in (
        pickle.dumps({"a": 1}),
        b'{"title": "a musejax guide"}',
        mj.estimate(put(), 0, 10).to_json().encode(),
    ):
        other.write_bytes(data)
        for call in mj.load_guide, guide_of(put).save:
            with pytest.raises(
                ValueError, match="(not a musejax guide|damaged.*), and was left untouched"
            ):
                call(other)
        assert other.read_bytes() == data
    other.write_text(json.dumps(json.loads(saved.read_text()) | {"version": 99}))
    with pytest.raises(ValueError, match="needs a later musejax"):
        mj.load_guide(other)
    for call in mj.load_guide, guide_of(put).save:
        with pytest.raises(FileNotFoundError, match="path .*missing"):
            call(tmp_path / "missing/guide")
        with pytest.raises(TypeError, match="path is 3"):
            call(3)
