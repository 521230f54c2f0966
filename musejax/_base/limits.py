"""The largest problems that are taken on. Each check comes before the allocation that it guards."""

from typing import Any

DATES = 10_000
ASSETS = 100_000  # also the numbers in a state, and the normals of a step
DATES_BY_ASSETS = 2**26
FRACTIONAL_DATES = 5_000  # Each state holds the whole history, and the setup is cubic in it.
FACTORS = 256
ACTIONS = 256
OUTCOMES = 1_000_000  # of one discrete number
PAST_ROWS = 100_000
ARRAY_NUMBERS = 2**31  # in the arrays of one walk, one fit or one set of paths


def at_most(name: str, size: float, limit: int, things: str, remedy: str = "pass fewer") -> None:
    if size > limit:
        raise ValueError(f"{name} has {size:,} {things}, above the limit of {limit:,}: {remedy}")


def length_at_most(name: str, value: Any, limit: int, things: str) -> None:
    """For an argument that has not been read yet. One that has no length passes."""
    shape = getattr(value, "shape", None)
    if shape or isinstance(value, list | tuple | range):
        at_most(name, shape[0] if shape else len(value), limit, things)


def check_problem(name: str, dates: int, numbers: int) -> None:
    """`numbers` is the larger of a state's size and a step's noise."""
    at_most(name, dates, DATES, "stages")
    at_most(name, numbers, ASSETS, "numbers in a state or in a step's noise", "use fewer")
    remedy = "take fewer dates, or a smaller state"
    at_most(name, dates * numbers, DATES_BY_ASSETS, "numbers in one whole path", remedy)
