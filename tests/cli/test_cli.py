"""The command line, in this process where that is enough and in real ones where it is not."""

import json
import re
import shlex
import signal
from pathlib import Path
from unittest import mock

import contracts
import numpy as np
import pytest
from driver_jobs import PATIENCE, free_address, process, results, wait_for_draws
from reference import assert_agrees

import musejax as mj
from musejax._cli import flags, job, main

# The shapes of test_driver_estimate's put, so that the two share a compilation.
PUT = "price --payoff put --method muse"


@pytest.fixture
def cli(capsys):
    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


def option(line):
    return job.option(flags.parse(["price", *shlex.split(line)]))[0]


@pytest.mark.slow
def test_no_flags_price_the_papers_put_alike_on_any_number_of_devices(tmp_path_factory):
    """That number also sizes XLA's thread pool, which must not change how a fit rounds."""
    with process(["-X", "importtime", "-m", "musejax", "price"], tmp_path_factory) as child:
        assert child.wait(PATIENCE) == 0
    rows = {line[:14].strip(): line[14:] for line in child.out.read_text().splitlines()}
    value, _, stderr = rows["value"].split()
    paper = contracts.PUBLISHED["basket_5"]
    assert_agrees(float(value), float(stderr), paper.value, truth_stderr=paper.stderr, cap=0.03)
    assert "5 assets" in rows["option"] and "unbiased" in rows["method"]
    assert "draws" not in child.err.read_text()
    assert not re.search(r"\b(matplotlib|pandas|tqdm)\b", child.err.read_text())

    found = []
    for devices in 1, 8:
        line = f"-m musejax price --draws 1e5 --json --devices {devices}"
        with process(line.split(), tmp_path_factory) as child:
            found += results(child)
    assert [len(res.devices) for res in found] == [1, 8] and found[0] == found[1]


def test_json_is_the_librarys_result(cli):
    status, out, err = cli(f"{PUT} --spot 95 --draws 1e4 --seed 3 --json")
    same = mj.estimate(contracts.put(95.0, dates=[0, 1, 2, 3]), 3, 10_000, method=mj.MUSE())
    assert (status, err) == (0, "") and mj.Result.from_json(out) == same
    assert json.loads(out)["value"] == same.value


def test_lists_fractions_and_calendars():
    model = option(
        "--spot 90,110 --vol .2 .3 --dividend -1e-2,0 --rate -1e-3 --corr '1,.5;.5,1'"
    ).model
    assert model.spot.tolist() == [90, 110] and model.vol.tolist() == [0.2, 0.3]
    assert model.dividend.tolist() == [-0.01, 0] and model.rate == -0.001
    assert option("--dates '1/4, 1/2' 1").times.tolist() == [0.25, 0.5, 1]
    assert option("--maturity 1 --exercises 4").times.tolist() == [0.25, 0.5, 0.75, 1]
    assert option("--today 2030-01-01 --dates 2031-01-01").times.tolist() == [1]
    assert isinstance(option("--payoff MaxCall --assets 2").payoff, mj.MaxCall)
    assert flags.parse(["price", "--seed", str(2**64 - 1)]).seed == 2**64 - 1


def test_contracts_that_flags_describe():
    timed = option("--today '2030-01-01 10:00' --dates '2030-01-01 16:00,2030-01-02T10:00'")
    assert timed.times * 365 == pytest.approx([0.25, 1])
    stepped = option("--payoff put --spot 90 --strike-by-date 95,100,105,110")
    strikes = [stepped.reward(k, np.zeros(1)) * np.exp(0.05 * k) for k in (1, 2, 3)]
    assert stepped.immediate() == 5 and strikes == pytest.approx([100, 105, 110])
    paid = option("--payoff call --american --maturity 1 --ex-dates 0.3 --cash 2 --barrier-up 150")
    assert 0.3 in paid.times and paid.noise.size == 2  # One is for a touch between dates.
    assert option("--rights 2 --payoff put").actions == 2


@pytest.mark.parametrize(
    ("job", "flag", "more"),
    [("greeks", "--greeks", {"checkpoint": "run.json"}), ("chain", "--chain-spots 90", {})],
)
def test_a_job_gets_the_runs_flags(cli, job, flag, more, monkeypatch):
    monkeypatch.setattr(mj, job, call := mock.Mock(side_effect=ValueError("the run began")))
    cli(f"price {flag} --tol 0.1 --max-seconds 5 {' '.join(f'--{x} {more[x]}' for x in more)}")
    assert call.call_args.args[2] is None
    assert call.call_args.kwargs.items() >= ({"tol": 0.1, "max_seconds": 5} | more).items()


@pytest.mark.slow
def test_jobs_in_place_of_one_price(cli):
    def run(line):
        assert cli(line)[0] == 0
        return json.loads(cli(f"{line} --json")[1])

    put, exact = "price --payoff put --dates 1,2,3", contracts.EXACT["put"]
    delta = run(f"{put} --greeks")["delta"]
    assert_agrees(*delta["value"], *delta["stderr"], exact.delta, cap=1e-3)
    assert run(f"{put} --vol 0.4 --implied-vol {exact.value}")["value"] == pytest.approx(
        0.2, abs=2e-4
    )
    table = run(f"{put} --chain-spots 90 100")
    assert_agrees(table["value"][1], table["stderr"][1], exact.value, cap=0.002)
    found = run("swaption --dates 1 2 3 4 5 6 7 8 9 --payments 2,3,4,5,6,7,8,9,10 --notional 100")
    assert_agrees(found["value"], found["stderr"], 4.5530, cap=0.001, truth_stderr=2e-5)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("--r 0.5", "r is"),
        ("--dates 2,1", "dates"),
        ("--dates 1,1", "dates"),
        ("--dates -1,1", "dates"),
        ("--dates ''", "--dates"),
        ("--dates 1,,2", "--dates"),
        ("--dates 1,2030-01-01", "--dates"),
        ("--dates 2030-01-01", "--today"),
        ("--maturity 1", "--exercises"),
        ("--maturity -1 --exercises 2", "--maturity"),
        ("--assets 3 --spot 1,2", "--spot"),
        ("--spot -1", "spot"),
        ("--vol nan", "vol"),
        ("--vol 20%", "--vol"),
        ("--corr -0.9", "corr"),
        ("--corr '1,0.2;0.3,1'", "corr"),
        ("--corr 1,0.2", "--corr"),
        ("--payoff straddle", "--payoff"),
        ("--draws 0", "--draws"),
        ("--draws 1.5", "--draws"),
        ("--draws inf", "--draws"),
        ("--tol -1", "--tol"),
        ("--max-seconds 0", "--max-seconds"),
        ("--seed -1", "--seed"),
        ("--method guided --r 0.6", "--r"),
        ("--method muse --maturity 1 --exercises 50", "--method guided"),
        ("--processes 2", "--coordinator"),
        ("--coordinator 127.0.0.1", "--coordinator"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "--process-id"),
        ("--unknown", "--unknown"),
        ("--american", "--maturity"),
        ("--maturity 2030-01-01 --exercises 2", "--maturity"),
        ("--rebate 1", "--barrier-up"),
        ("--cash 1", "--ex-dates"),
        ("--strike-by-date 1,2", "--strike-by-date"),
        ("--implied-vol 1 --tol 1", "--tol"),
        ("--chain-spots 90 --checkpoint run.json", "--checkpoint"),
        ("--greeks --implied-vol 1", "--greeks"),
        ("--rights 2 --implied-vol 1", "swing"),
        ("--min-rights 1", "--rights"),
    ],
)
def test_bad_input_is_one_line(cli, line, named):
    status, out, err = cli(f"price {line}")
    assert (status, out) == (2, "")
    assert err.startswith("musejax: error: ") and err.count("\n") == 1 and named in err


@pytest.mark.filterwarnings("always::musejax.MuseWarning")
def test_a_warning_is_one_line(cli):
    status, out, err = cli("price --dates 0 --r 0.7")
    assert status == 0 and err.startswith("musejax: warning: r = 0.7") and err.count("\n") == 1


def test_a_results_warning_is_followed_by_the_flags_that_it_means(cli):
    status, out, _ = cli(f"{PUT} --draws 1000 --tol 1e-9")
    assert status == 0 and out.endswith("flags         n is --draws, tol is --tol\n")


@pytest.mark.parametrize("line", ["", "--help", "price --help", "swaption --help", "merge --help"])
def test_help_has_examples_that_parse(cli, line):
    status, out, _ = cli(line)
    examples = out.partition("examples:")[2].replace("\\\n", "").strip().splitlines()
    assert status == 0 and examples
    for example in examples:
        command = " ".join(example.split(">")[0].strip().replace("   --", "--").split("     ")[:1])
        flags.parse(shlex.split(command)[1:])


def test_the_manual_has_every_flag_and_its_examples_parse(cli):
    page = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    usage = "".join(cli(f"{x} --help")[1].partition("\n\n")[0] for x in ("price", "swaption"))
    assert set(re.findall(r"--[\w-]+", usage)) == set(re.findall(r"`(--[\w-]+)`", page)) - {
        "--draws"  # The usage line shows its short form.
    }
    examples = re.findall(r"^musejax ([^>\n]*)", page, re.MULTILINE)
    parsed = [flags.parse(shlex.split(example)) for example in examples]
    assert {each.command for each in parsed} == {"price", "swaption", "merge"}
    for each in (each for each in parsed if each.command != "merge"):
        assert isinstance(job.option(each)[0], mj.Problem) and flags.ambiguities(each) == []


def test_merge(cli, tmp_path):
    a, b = tmp_path / "a.json", tmp_path / "b.json"
    a.write_text(cli(f"{PUT} -n 1000 --seed 1 --json")[1], encoding="utf-16")  # As PowerShell does.
    cli(f"{PUT} -n 2000 --seed 2 --checkpoint {b}")
    assert json.loads(cli(f"merge {a} {b} --json")[1])["n"] == 3000
    for line, reason in (f"{a} {a}", "key is --seed"), (tmp_path / "c", "cannot read"):
        status, _, err = cli(f"merge {line}")
        assert status == 2 and reason in err


@pytest.mark.slow
def test_ctrl_c_shows_the_finished_work(tmp_path, tmp_path_factory):
    path = tmp_path / "run.json"
    args = ["-m", "musejax", *PUT.split(), "--draws", "1e10", "--checkpoint", path]
    # A shell starts background jobs with SIGINT ignored, and children inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with process(args, tmp_path_factory) as child:
        signal.signal(signal.SIGINT, before)
        wait_for_draws(path, 1, child)
        child.send_signal(signal.SIGINT)
        assert child.wait(PATIENCE) == 130
    out = child.out.read_text()
    assert "(incomplete)" in out and f"{mj.Result.from_json(path).n:,} draws" in out
    assert "Traceback" not in child.err.read_text()


@pytest.mark.parametrize(
    ("victim", "message"),
    [(1, "lost contact with another process"), (0, "another ")],
)
@pytest.mark.slow
def test_a_killed_process_ends_the_other(victim, message, cli, tmp_path, tmp_path_factory):
    path, address = tmp_path / "run.json", free_address()
    line = f"{PUT} --draws 1e10 --checkpoint {path} --devices 1 --processes 2"
    args = ["-m", "musejax", *line.split(), "--coordinator", address, "--bind", address]
    with (
        process([*args, "--process-id", 0], tmp_path_factory) as first,
        process([*args, "--process-id", 1], tmp_path_factory) as second,
    ):
        wait_for_draws(path, 1, first)
        killed, survivor = (second, first) if victim else (first, second)
        killed.terminate()  # Which must not be swallowed.
        assert survivor.wait(120) != 0
    err = survivor.err.read_text()
    assert message in err and "Traceback" not in err and survivor.out.read_text() == ""
    resume = f"{PUT} --json --draws {mj.Result.from_json(path).n + 100_000}"
    resumed, direct = cli(f"{resume} --checkpoint {path}")[1], cli(resume)[1]
    assert mj.Result.from_json(resumed) == mj.Result.from_json(direct)


@pytest.mark.parametrize(
    ("line", "other"),
    [
        ("--vol 0,2", "one number 0.2"),
        ("--spot 4,500", "one number 4500 or 4.500"),
        ("--spot 1.234,5", "one number 1234.5"),
        ("--spot 4\u202f500", "one number 4500"),
        ("--dates 0,5", "one number 0.5"),
        ("--vol 0,2,0,3", "decimal comma"),
        ("--ex-dates 0,5 --cash 1,5", "one number 0.5"),
        ("--payoff put --spot 4,500", "one number 4500"),
        ("--rate 0,05", "one number 0.05"),
        ("--corr 0,3", "one number 0.3"),
        ("--draws 1,000,000", "one number 1000000"),
        ("--draws 100.000", "for 100000"),
        ("--maturity 06/2030 --exercises 3", "a month and a year"),
        ("--maturity 06/2030", "a month and a year"),
        ("--maturity 2030 --exercises 3", "a year"),
        ("--dates 6/21,12/20", "a day and a month"),
        ("--dates 1/3 --today 2030-01-01", "a day and a month"),
        ("--dates 21.06.2030", "a calendar date"),
        ("--dates 6/21/2030", "a calendar date"),
    ],
)
def test_a_word_with_another_reading_names_it(cli, line, other, monkeypatch):
    monkeypatch.setattr(mj, "estimate", mock.Mock(side_effect=ValueError("the run began")))
    status, out, err = cli(f"price {line} --json")
    assert (status, out) == (2, "") and other in err and "the run began" not in err


@pytest.mark.parametrize(
    "line",
    [
        "--spot 90 110 --vol 0.2,0.3 --dates 0,1,2,3 --draws 1e6 --corr '1,0.3;0.3,1'",
        "--spot '90, 110' --dates 1/3,2/3,1 --ex-dates 0.25,0.75 --cash 1.5",
        "--dates 1,2 --chain-strikes 90,100,110",
        "--dates 1/52,1/12,6.0/21,182/365,1.2000",
        "--today 2030-01-01 --dates '2030-06-21 16:00,2030-12-20'",
    ],
)
def test_plain_lists_and_fractions_raise_no_doubt(line):
    assert flags.ambiguities(flags.parse(["price", *shlex.split(line)])) == []
