"""The figures show the numbers that they are given."""

import dataclasses
import io
import subprocess
import sys

import numpy as np
import pytest
from reference import iid, iid_value

import musejax as mj

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")

IID = iid(4)
GO_ON, UNRESOLVED, STOP = range(3)


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), format="raw", dpi=30)
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return mj.estimate(IID, 0, 20_000, method=mj.MUSE())


def test_running_mean_ends_at_the_result_and_its_interval(result):
    ax = mj.plot.running_mean(result, level=0.9, truth=iid_value(4), label="$_{ in $")
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([result.n, result.value])
    band = ax.collections[0].get_paths()[0].vertices
    ends = band[band[:, 0] == result.n, 1]
    assert (ends.min(), ends.max()) == pytest.approx(result.interval(0.9))
    assert ax.lines[1].get_ydata()[0] == iid_value(4)
    biased = dataclasses.replace(result, bias="biased high: for a reason")
    assert mj.plot.running_mean(biased, ax=ax) is ax
    assert ax.get_legend().get_texts()[-1].get_text().endswith("biased high")


def test_shares_by_level():
    values, nodes, levels = np.array([[1, -1, 3, -3], [1, 1, 2, 4], [-1, -1, 0, 2]])
    cost, variance = mj.plot.by_level(mj.Draws(values, nodes, levels, None, None))
    assert [bar.get_height() for bar in cost.patches] == [0.25, 0.25, 0.5]
    assert [bar.get_height() for bar in variance.patches] == [0.1, 0.45, 0.45]
    assert cost.get_xticklabels()[0].get_text() == "none"
    mj.plot.by_level(mj.Draws(0 * values, nodes, levels, None, None))


def test_device_times_are_bars_or_a_histogram(result):
    bars = mj.plot.device_times(result).patches
    assert [bar.get_width() for bar in bars] == [device.seconds for device in result.devices]
    many = tuple(result.devices[0]._replace(seconds=float(i)) for i in range(500))
    ax = mj.plot.device_times(dataclasses.replace(result, devices=many))
    assert sum(bar.get_height() for bar in ax.patches) == 500
    assert ax.lines[0].get_xdata()[0] == 249.5


def test_tuning_marks_the_best_trusted_r():
    r, ones = np.array([0.55, 0.6, 0.7]), np.ones(3)
    _, work = mj.plot.tuning(mj.Tuning(r, ones, 2 * ones, np.array([3, 2, 1]), ones, ones, 10))
    assert work.lines[0].get_ydata().tolist() == [6, 4, 2]
    assert work.lines[1].get_xdata()[0] == 0.6


def test_region_in_one_dimension_follows_the_exact_thresholds():
    x = np.linspace(-1, 1.5, 26)
    ax = mj.plot.exercise_region(IID, x, key=0, method=mj.MUSE())
    cells = np.asarray(ax.collections[0].get_array())
    above = x[:, None] - [iid_value(3), iid_value(2), iid_value(1)]
    assert (cells[above > 0.15] == STOP).all() and (cells[above < -0.15] == GO_ON).all()
    assert cells[10, 2] == UNRESOLVED  # x = 0 is the last threshold itself.


def test_region_in_two_dimensions_keeps_its_axes_apart():
    x, y = np.linspace(-1, 1, 5), np.array([-0.9, 0.1, 0.4])
    ax = mj.plot.exercise_region(
        IID, x, y, key=0, k=3, state=lambda x, y: x - 2 * y, method=mj.MUSE()
    )
    assert np.array_equal(ax.collections[0].get_array(), STOP * (x > 2 * y[:, None]))


def test_importing_musejax_leaves_matplotlib_alone():
    code = "import sys, musejax.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_missing_matplotlib_is_explained(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        mj.plot.running_mean(result)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda r: mj.plot.running_mean([1.0]), "result"),
        (lambda r: mj.plot.running_mean(r, level=95), "level"),
        (lambda r: mj.plot.running_mean(r, ax="left"), "ax"),
        (lambda r: mj.plot.by_level(r), "draws"),
        (lambda r: mj.plot.tuning(r), "study"),
        (lambda r: mj.plot.exercise_region(iid(1), [0, 1], key=0), "problem"),
        (lambda r: mj.plot.exercise_region(IID, [1, 0], key=0), "x"),
        (lambda r: mj.plot.exercise_region(IID, [0, 1], [0, 1], key=0), "k"),
        (lambda r: mj.plot.exercise_region(IID, [0, 1], [0, 1], key=0, k=4), "k"),
        (lambda r: mj.plot.exercise_region(IID, [0, 1], [0, 1], key=0, k=1), "state"),
    ],
)
def test_bad_input_is_named_in_one_line(call, name, result):
    with pytest.raises((TypeError, ValueError), match=rf"^{name} [^\n]*$"):
        call(result)
