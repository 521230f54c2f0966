"""The command line's grammar."""

import argparse
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import musejax as mj
from musejax._cli import readings

PAYOFFS = {
    "put": mj.Put,
    "call": mj.Call,
    "basket-put": mj.BasketPut,
    "basket-call": mj.BasketCall,
    "geometric-put": mj.GeometricPut,
    "geometric-call": mj.GeometricCall,
    "max-put": mj.MaxPut,
    "max-call": mj.MaxCall,
    "min-put": mj.MinPut,
    "min-call": mj.MinCall,
}

_PRICE_EXAMPLES = """\
examples:
  musejax price                       the paper's put on the mean of five assets
  musejax price --assets 20 --draws 1e7
  musejax price --payoff put --spot 36 --strike 40 --rate 0.06 \\
      --maturity 1 --exercises 50 --tol 0.001
  musejax price --payoff max-call --spot 90 110 --corr 0.3 --dividend 0.1 --dates 1/3,2/3,1
  musejax price --draws 1e9 --checkpoint run.json     run it again to resume
  musejax price --payoff put --american --maturity 1 --chain-strikes 90 100 110
  musejax price --payoff put --american --maturity 1 --implied-vol 6.5
  musejax price --payoff put --maturity 1 --exercises 50 --barrier-up 115 --greeks
"""

_SWAPTION_EXAMPLES = """\
examples:
  musejax swaption --dates 1,2,3 --payments 2,3,4 --notional 100
  musejax swaption --dates 1 --payments 1.5,2 --strike 0.03 --receiver --greeks
"""

_MERGE_EXAMPLES = """\
examples:
  musejax price --seed 1 --json > a.json
  musejax price --seed 2 --json > b.json
  musejax merge a.json b.json
  musejax merge run.json              what a checkpoint holds so far
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"musejax: error: {message} (see {self.prog} --help)\n")


class _Read(argparse.Action):
    """Stores what `read` makes of a flag's text, and keeps that text for `ambiguities`."""

    def __init__(self, read: Callable[[str], object], **options: Any) -> None:
        super().__init__(**options)
        self._read = read

    def __call__(self, parser: object, flags: object, given: Any, flag: str | None = None) -> None:
        texts = given if self.nargs else [given]
        try:
            values = [self._read(text) for text in texts]
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        setattr(flags, self.dest, values if self.nargs else values[0])
        vars(flags).setdefault("as_typed", {})[self.option_strings[-1]] = self._read, texts


def _one(read: Callable[[str], object]) -> dict[str, Any]:
    return {"action": _Read, "read": read}


def _several(read: Callable[[str], object]) -> dict[str, Any]:
    return _one(read) | {"nargs": "+", "metavar": "T" if read is _dates else "X"}


def ambiguities(flags: argparse.Namespace) -> list[str]:
    """For each flag with a word that has another reading, the first such word."""
    found = []
    for flag, (read, texts) in getattr(flags, "as_typed", {}).items():
        words = re.split("[ \t\n]+", _timed(" ".join(texts)))
        each = (note for word in words for note in _ambiguities(word, read, bool(flags.today)))
        if note := next(each, None):
            found.append(f"{flag} {note}")
    return found


def _ambiguities(word: str, read: Callable[[str], object], calendar: bool) -> Iterator[str]:
    word = word.strip(",")
    if read is _count:
        if other := readings.as_thousands(word):
            yield f"{word} has two readings: {other}; for {_count(word)}, drop the point"
        return
    entries = word.replace(",", " ").split()
    other = readings.as_fewer_numbers(word)
    is_list = readings.is_plainly_a_list(word, years=read is _dates)
    if other and not is_list and all(isinstance(_date(entry), float) for entry in entries):
        plain = " ".join(entries)
        yield f"{word} has two readings: {other}; for a list of {len(entries)}, write {plain}"
    for entry in entries if read in (_date, _dates) else ():
        years = _date(entry)
        if isinstance(years, float) and (
            other := readings.as_calendar_date(entry, calendar=calendar)
        ):
            top, slash, bottom = entry.partition("/")
            plain = f"{float(top)}/{int(bottom)}" if slash else f"{years}/1"
            yield f"{entry} has two readings: {other}; for {years:.4g} years, write {plain}"


def parse(argv: Sequence[str]) -> argparse.Namespace:
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(
        prog="musejax", description="Unbiased optimal stopping.", epilog=_PRICE_EXAMPLES, **layout
    )
    parser.add_argument("--version", action="version", version=f"musejax {mj.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, about: str, examples: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about, epilog=examples, **layout)

    about = "price a Bermudan, American or swing option on Black-Scholes assets"
    price = add("price", about, _PRICE_EXAMPLES)
    _add_option_flags(price)
    swaption = add("swaption", "price a Bermudan swaption under Hull-White", _SWAPTION_EXAMPLES)
    _add_swaption_flags(swaption)
    for command in price, swaption:
        _add_job_flags(command, spots=command is price)
        _add_run_flags(command)
        _add_host_flags(command)

    about = "show a stored result or checkpoint, or merge several independent ones"
    merge = add("merge", about, _MERGE_EXAMPLES)
    merge.add_argument("files", nargs="+", metavar="FILE", help="output of --json, or a checkpoint")
    for command in price, swaption, merge:
        command.add_argument("--json", action="store_true", help="print one line of JSON")

    # argparse takes -1e-3 and -0.1,0.2 for flags. With a space in front they are values.
    words = [f" {word}" if re.match(r"-[\d.]", word) else word for word in argv]
    return parser.parse_args(words or ["--help"])


def _add_option_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the option", "X... is one number, or one for each asset, separated by spaces or commas"
    ).add_argument
    several = _several(_numbers)
    add("--assets", type=_count, metavar="D", help="default: 5, or as other flags imply")
    add("--spot", **several, default=[[100.0]], help="default: 100")
    add("--vol", **several, default=[[0.2]], help="yearly, default: 0.2")
    add("--dividend", **several, default=[[0.0]], help="continuous yield, default: 0")
    add("--rate", type=_number, default=0.05, help="continuous, default: 0.05")
    add(
        "--corr",
        "--correlation",
        type=_matrix,
        metavar="C",
        help="one number for all pairs, or rows such as '1,0.3;0.3,1'; default: independent",
    )
    add(
        "--payoff",
        type=_payoff_name,
        choices=PAYOFFS,
        default="basket-put",
        metavar="NAME",
        help=f"{', '.join(PAYOFFS)}; default: basket-put",
    )
    add("--strike", type=_number, default=100.0, help="default: 100")
    add("--strike-by-date", **several, help="in place of --strike, one for each date")
    add(
        "--dates",
        **_several(_dates),
        help="exercise dates in years (0 is today) or as 2030-06-21[T16:00]; default: 0,1,2,3",
    )
    add("--today", metavar="DATE", help="the valuation date, for calendar dates")
    add("--maturity", **_one(_date), metavar="T", help="with --exercises or --american")
    add("--american", action="store_true", help="exercise at any time up to --maturity")
    add("--start", **_one(_date), metavar="T", help="with --american: exercise from then on")
    add("--exercises", **_one(_count), metavar="N", help="the dates T/N, 2T/N, ..., T")
    add("--rights", type=_count, metavar="N", help="a swing option, with up to N exercises")
    add("--min-rights", type=_whole, metavar="N", help="how many of them are compulsory")
    add("--refraction", type=_number, metavar="T", help="the least time between two, in years")
    add("--ex-dates", **_several(_dates), help="of cash dividends")
    add("--cash", **several, help="the dividend: one amount, or one for each ex-date")
    add("--barrier-down", **several, help="knock out at or below this")
    add("--barrier-up", **several, help="knock out at or above this")
    add("--continuous", action="store_true", help="watch the barrier between the dates too")
    add("--knock-in", action="store_true", help="the barrier knocks the option in, not out")
    add("--rebate", type=_number, help="paid on a knock-out, or at the end if never knocked in")


def _add_swaption_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the swaption").add_argument
    dates: dict[str, Any] = _several(_dates) | {"required": True}
    add("--dates", **dates, help="exercise dates in years, or as 2030-06-21")
    add("--payments", **dates, help="the fixed leg's; its first period begins on the first date")
    add("--today", metavar="DATE", help="the valuation date, for calendar dates")
    add("--strike", type=_number, default=0.04, help="the fixed rate, default: 0.04")
    add("--receiver", action="store_true", help="receive the fixed rate; default: pay it")
    add(
        "--stub",
        action=argparse.BooleanOptionalAction,
        help="whether an exercise inside a period enters the rest of it",
    )
    add("--notional", **_one(_numbers), default=1.0, help="default: 1; 3,2,1 for one a payment")
    add("--floating", **_several(_dates), help="the floating leg's payments; default: --payments")
    add("--spread", type=_number, default=0.0, help="added to the floating rate, default: 0")
    add("--projection", type=_number, help="the floating rate's flat curve; default: --rate")
    add("--rate", type=_number, default=0.04, help="a flat curve, continuous, default: 0.04")
    add("--speed", type=_number, default=0.05, help="of mean reversion, default: 0.05")
    add("--vol", type=_number, default=0.01, help="of the short rate, default: 0.01")


def _add_job_flags(parser: argparse.ArgumentParser, spots: bool) -> None:
    group = parser.add_argument_group("in place of one price")
    add = group.add_mutually_exclusive_group().add_argument
    several = _several(_numbers)
    add("--greeks", action="store_true", help="delta, gamma, vega, rho and theta")
    add("--implied-vol", type=_number, metavar="PRICE", help="the vol at which it has this price")
    add("--chain-strikes", **several, help="a table of prices at these strikes")
    if spots:
        add("--chain-spots", **several, help="a table of prices at these spots")


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the run", "the first of --draws, --tol and --max-seconds to be reached ends it"
    ).add_argument
    add("-n", "--draws", **_one(_count), metavar="N", help="default: 1e6 without the other two")
    add("--tol", type=_number, help="the standard error to reach")
    add("--max-seconds", type=_number, metavar="S", help="start no more work after this long")
    add("--seed", type=_whole, default=0, help="default: 0")
    add("--method", choices=["auto", "muse", "guided"], default="auto", help="default: auto")
    add(
        "--r",
        **_one(_numbers),
        help="plain MUSE's level parameter; by default, one with a finite variance",
    )
    add("--max-level", type=_whole, metavar="N", help="cut plain MUSE's levels off: biased high")
    add("--max-nodes", type=_number, metavar="N", help="refuse larger jobs, default: 1e12")
    add("--float64", action="store_true", help="simulate in double precision")
    add("--devices", type=_count, metavar="N", help="default: all accelerators, or all CPU cores")
    add("--checkpoint", metavar="FILE", help="save the run here, and resume or extend it from here")
    add("--save-every", type=_number, metavar="S", help="default: a quarter of the run so far")
    add("--no-cache", action="store_true", help="keep no compiled programs in the cache folder")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")


def _add_host_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "several hosts", "run the same command in each process; only --process-id differs"
    ).add_argument
    add("--coordinator", type=_address, metavar="HOST:PORT", help="the address of process 0")
    add("--processes", "--num-processes", type=_count, metavar="N", help="how many there are")
    add("--process-id", type=_whole, metavar="I", help="this one's number, from 0")
    add("--bind", type=_address, metavar="HOST:PORT", help="where process 0 listens, if elsewhere")


def _number(text: str) -> float:
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        remedy = readings.as_fewer_numbers(text.strip()) or "write it as 0.05, 5e-2 or 1/20"
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a number: {remedy}") from None


def _whole(text: str, least: int = 0) -> int:
    # Digits are read exactly: a float would round a 64-bit seed.
    number = int(text) if text.isdecimal() else _number(text)
    if number % 1 != 0 or number < least:
        other = readings.as_thousands(text)
        fault = f"{text.strip()} is not a whole number of {least} or more"
        raise argparse.ArgumentTypeError(f"{fault}: {other}" if other else fault)
    return int(number)


def _count(text: str) -> int:
    return _whole(text, 1)


def _words(text: str) -> list[str]:
    words = text.replace(",", " ").split()
    if not words or re.search(r",\s*,", text):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty entry: write a list as 1,2,3")
    return words


def _numbers(text: str) -> list[float]:
    return [_number(word) for word in _words(text)]


def _matrix(text: str) -> float | list[list[float]]:
    rows = [_numbers(row) for row in text.strip("; ").split(";")]
    if any(len(row) != len(rows) for row in rows):
        raise argparse.ArgumentTypeError(
            readings.as_one_number(text.strip())
            or "pass one number, or a square matrix with decimal points, as '1,0.3;0.3,1'"
        )
    return rows[0][0] if len(rows) == 1 else rows


def _date(text: str) -> float | str:
    if re.match(r" ?\d{4}-", text):
        return text.strip()
    try:
        return _number(text)
    except argparse.ArgumentTypeError:
        if other := readings.as_calendar_date(text):
            raise argparse.ArgumentTypeError(f"{text!r} is no number of years: {other}") from None
        raise


def _dates(text: str) -> list[float | str]:
    return [*map(_date, _words(_timed(text)))]


def _timed(text: str) -> str:
    """With each date and its time of day as one word."""
    return re.sub(r"(-\d\d) (\d\d:)", r"\1T\2", text)


def _payoff_name(text: str) -> str:
    """`BasketPut` and `basket_put` mean `basket-put`."""
    letters = re.sub("[-_ ]", "", text.lower())
    return next((name for name in PAYOFFS if name.replace("-", "") == letters), text)


def _address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise argparse.ArgumentTypeError(f"{text!r} is no address: write it as 127.0.0.1:29500")
    return text
