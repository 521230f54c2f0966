"""A guide with any one array damaged is refused, or still gives the right value."""

import functools
import json
import re

import jax
import numpy as np
import pytest
from driver_jobs import precision
from released import FOLDER, PROGRAMS

import musejax as mj
from musejax._base import files

REFUSED = "would bias the draws|is damaged"
UNREAD = r"origin.audits|audits.r$"  # audits for other problems, and the law of an audit's level


@pytest.fixture(autouse=True)
def single_precision():
    with precision(x64=False):
        yield


@functools.cache
def arrays_of(kind):
    text = (FOLDER / f"0.3.0/guide-2-{kind}.json").read_text()
    return files.decoded(json.loads(text)["content"]["arrays"])


def numeric(kind):
    """Those that are read."""
    arrays = {k: x for k, x in arrays_of(kind).items() if not re.match(UNREAD, k)}
    return {name: x for name, x in arrays.items() if x.dtype.kind != "U" and x.size}


def loaded(kind, name, array, path):
    """With a right checksum, as if a program had done the damage. None leaves the array out."""
    arrays = {k: x for k, x in (arrays_of(kind) | {name: array}).items() if x is not None}
    content = {"functions": [], "arrays": files.encoded(arrays)}
    path.unlink(missing_ok=True)
    files.SealedFile("path", path, files.GUIDE).replace(content)
    return mj.load_guide(path)


@pytest.mark.parametrize("kind", ["table", "lattice"])
def test_an_array_of_nan_or_of_text_is_refused(kind, tmp_path):
    assert len(numeric(kind)) > 20
    for name, x in numeric(kind).items():
        for damaged in np.full(x.shape, np.nan), np.full(x.shape, "1"):
            with pytest.raises(ValueError, match=REFUSED):
                loaded(kind, name, damaged, tmp_path / "guide")


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("values.basis.lattice.widths", np.zeros_like),
        ("values.basis.lattice.widths", np.negative),
        ("values.basis.lattice.widths", lambda x: x * 1e6),
        ("values.basis.lattice.used", lambda x: x + 99),
        ("values.basis.lattice.places", lambda x: x[..., 1:]),
        ("values.basis.lattice.places", lambda x: x / 2**32),
        ("values.basis.lattice.outcomes", lambda x: x[:, 1:]),
        ("values.basis.lattice.mirrors", lambda x: None),
        ("values.coefficients", lambda x: x[1:]),
        ("mixture.shares", lambda x: np.ones(1)),
        ("mixture.controlled", lambda x: x * 1.0),
        ("audits.budget", lambda x: x[:0]),
        ("audits.rate", np.negative),
    ],
)
def test_damage_is_refused_when_a_guide_is_loaded(name, damage, tmp_path):
    with pytest.raises(ValueError, match=REFUSED):
        loaded("lattice", name, damage(arrays_of("lattice")[name]), tmp_path / "guide")


def with_widths(guide, widths):
    basis = guide.values.basis
    basis = basis._replace(lattice=basis.lattice._replace(widths=widths))
    return guide._replace(values=guide.values._replace(basis=basis))


def test_damage_is_refused_when_a_guide_is_passed():
    guide = mj.load_guide(FOLDER / "0.3.0/guide-2-lattice.json")
    method = mj.Guided(guide=with_widths(guide, 0 * guide.values.basis.lattice.widths))
    for call in mj.estimate, mj.sample:
        with pytest.raises(ValueError, match="its values.basis.lattice.widths is out of range"):
            call(PROGRAMS["lattice"].problem(), 0, 100, method=method)


DAMAGE = {
    "zero": np.zeros_like,
    "negative": lambda x: ~x if x.dtype == bool else -x,
    "huge": lambda x: np.full_like(x, 1e30 if x.dtype.kind == "f" else 2**31 - 1),
    "nan": lambda x: np.full_like(x, np.nan if x.dtype.kind == "f" else 1),
}


@pytest.mark.slow
def test_no_damage_to_one_array_gives_a_wrong_mean_under_jit():
    program = PROGRAMS["lattice"]
    problem = program.problem()
    guide = mj.load_guide(FOLDER / "0.3.0/guide-2-lattice.json")
    named, structure = jax.tree.flatten_with_path(guide)
    sample = jax.jit(lambda g: mj.sample(problem, 0, 2**14, method=mj.Guided(guide=g)).values)
    assert np.isfinite(sample(guide)).all()
    finite = 0
    for i, (path, x) in enumerate(named):
        for how, damage in DAMAGE.items():
            leaves = [damage(x) if i == j else leaf for j, (_, leaf) in enumerate(named)]
            draws = np.asarray(sample(structure.unflatten(leaves)), float)
            if not np.isfinite(draws).all():  # The damage shows.
                continue
            allowed = 4 * draws.std() / draws.size**0.5 + 1e-6 * program.truth
            miss = abs(draws.mean() - program.truth)
            assert miss <= allowed, f"{jax.tree_util.keystr(path)} is {how}"
            finite += 1
    assert finite > len(named)
