"""What else a number, a list or a fraction may have meant, in another country or on a desk.

Each `as_` function takes one word, and returns the other reading with its plain spelling, or None.
"""

import math
import re

_GAP = "\u00a0\u202f\u2009"  # the spaces that spreadsheets put between thousands
_GROUPED = r"-?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_YEAR = r"(?:19|2[01])\d\d"


def as_one_number(word: str) -> str | None:
    """With a decimal comma, or with marks between thousands."""
    readings = []
    if re.fullmatch(_GROUPED.format(f",'{_GAP}") + r"(\.\d+)?", word):
        readings.append(re.sub(f"[,'{_GAP}]", "", word))
    if re.fullmatch(rf"(-?\d+|{_GROUPED.format('.' + _GAP)}),\d+([eE][-+]?\d+)?%?", word):
        readings.append(re.sub(f"[.{_GAP}]", "", word).replace(",", "."))
    if re.fullmatch(_GROUPED.format(".") + r"\.\d{3}", word):
        readings.append(word.replace(".", ""))
    return f"for the one number {' or '.join(readings)}, write it so" if readings else None


def as_fewer_numbers(word: str) -> str | None:
    """As one number, or as a list with commas of both kinds: 0,2,0,3 or 1,00,000."""
    mixed = re.fullmatch(r"-?0,[1-9]\d*(,-?0,\d+)+", word) or re.search(r"\d,0\d", word)
    return as_one_number(word) or (
        "for a decimal comma write a point, and put no comma between thousands" if mixed else None
    )


def is_plainly_a_list(word: str, *, years: bool) -> bool:
    """Two successive `years`, as in 1,2, or three or more numbers of one size: 90,100,110."""
    if not re.fullmatch(r"(0|[1-9]\d*)(,[1-9]\d*)+", word):
        return False
    numbers = [int(entry) for entry in word.split(",")]
    if len(numbers) == 2:
        return years and numbers[1] == numbers[0] + 1
    return max(numbers) < 10 * min(numbers)


def as_thousands(word: str) -> str | None:
    """For a count, where 100.000 is hardly 100."""
    is_grouped = re.fullmatch(_GROUPED.format("."), word)
    return f"for {word.replace('.', '')}, write it so" if is_grouped else None


def as_calendar_date(word: str, *, calendar: bool = False) -> str | None:
    """Without a `calendar` in use, the everyday fractions of a year pass."""
    kind = None
    if re.fullmatch(r"\d{1,4}([-/.])\w{1,9}\1\d{1,4}", word):
        kind = "a calendar date"
    elif re.fullmatch(rf"(0?[1-9]|1[0-2])[-/.]{_YEAR}|{_YEAR}/(0?[1-9]|1[0-2])", word):
        # 1.2 is often written 1.2000, and no contract ends in 2000.
        kind = None if re.fullmatch(r"[1-9]\d?\.(19|200|21)\d+", word) else "a month and a year"
    elif re.fullmatch(rf"{_YEAR}([01]\d[0-3]\d)?|[4-6]\d{{4}}", word):
        kind = "a year, a calendar date or a spreadsheet's day number"
    elif parts := re.fullmatch(r"(\d\d?)/(\d\d?)", word):
        a, b = map(int, parts.groups())
        is_date = 1 <= a <= 12 or (1 <= a <= 31 and 1 <= b <= 12)
        everyday = a <= 12 and (b in (12, 52) or (b <= 4 and math.gcd(a, b) == 1))
        if is_date and (calendar or not everyday or word != f"{a}/{b}"):
            kind = "a day and a month, or a month and a year"
    return kind and f"for {kind}, write the whole date as 2030-06-21 and set --today"
