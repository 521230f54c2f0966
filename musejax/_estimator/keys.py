"""Which random numbers serve what. The proof needs each use to be independent of all the others.

`fold(key, number, tag)` derives a key. Within one list below the tags differ, so two uses of one
key never share numbers. Changing a tag changes the draws that a key gives: rename `STREAM` too.
"""

from musejax._base.pytree import Number
from musejax._engine.random import fold
from musejax._engine.shapes import Key

# Under a run's key. Block i of its draws has the number i, and the tag 0.
FIT = 1  # A guide that had seen the draws' noise would bias them.
PILOT = 2  # sorts the rows of a chain
DUAL = 4  # the paths of a martingale bound
TRIAL = 5  # the trial draws of a difference, a refinement or a bound's cells
FIRST_DATE = 6  # looks for the first date on which a path may stop
MIGRATION = 2**32 - 3  # the draws that extend a run of another release

# Under the key of an implied volatility, whose search has fitted the vol to its own noise.
LAST_PRICE = 1

# Under a block's key, or the key of `sample`.
OWN_PATHS = 0  # a tile of the draws' own paths, by its first draw; or a stage of plain MUSE
CHILD_PATHS = 1  # a tile of audits' children, by the count of tiles before it
ROUNDS = 2  # whether the audits go on whose round ends after so many tiles
RULE_PATHS = 3  # the paths along which a Greek is differentiated
HUGE_FAMILY = 2**32 - 4  # the children that a walk has put off

# Under the key of a fit, which may be the same one that `sample` is given.
GUIDE = 2**32 - 1
REGRESSION = 2**32 - 2  # the fit of a baseline that regresses

# Numbers under the key of `decide` and `stopping_time`, with the tag 0. A rule that shared numbers
# with its path could see ahead.
STOPPING_FIT, STOPPING_PATHS, STOPPING_DECISIONS = range(3)

# A guided path's uniform words, which `Stream.bits` keeps apart from its noise. The rollout takes
# those from 2 on, for an endless problem's chance of ending and for a lattice's shift.
AUDIT_WORD, DRIFT_WORD = range(2)


def first_key(key: Key, first_draw: Number) -> Key:
    """That of the tile of paths that begins with this draw."""
    return fold(key, first_draw, OWN_PATHS)
