"""Break each step of the proof by 2%, and check that the quick tests notice.

    python scripts/mutations.py             # all of them
    python scripts/mutations.py level drift # those with one of these words in their names

Each break is made in a temporary copy, which runs only the test that should catch it. The exit
status is 1 if any break goes unnoticed. A new step of the proof needs a line in `STEPS`.
"""

import contextlib
import io
import multiprocessing
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

_PROOF = "test_proof.py::test_"
PATHS = _PROOF + "guided_muse_has_the_exact_mean_for_any_guide"
STOPPING, FLOORS, ACTIONS = (f"{PATHS}[{tree}]" for tree in ("stopping", "floors", "actions"))
ENDLESS = f"{PATHS}[endless from later]"
AUDIT = _PROOF + "an_audits_rounds_telescope_and_tend_to_the_loss"
WALK = _PROOF + "the_guided_walk_is_the_recursion[endless from later]"
PLAIN = _PROOF + "plain_muse_has_the_exact_mean"
CAPPED = _PROOF + "with_a_cap_its_mean_is_the_nested_estimators"
NESTED = _PROOF + "the_levels_of_a_nested_expectation_telescope"
PLAIN_WALK = _PROOF + "the_plain_walk_is_the_recursion[minimized game]"
DEEP = "test_levels.py::test_levels_have_no_last_one"
CONTROLS = "test_controls.py::test_every_control_of_normals_has_mean_zero"
ACROSS = "test_controls.py::test_a_kink_that_follows_the_rest_of_the_step_has_mean_zero"
DRIFT = "test_controls.py::test_a_weight_undoes_a_drift_along_any_direction"
LATTICE = "test_quadrature.py::test_a_lattice_and_the_counts_have_mean_zero_exactly"

# By file: the step, its code with «what is multiplied by 1.02», and the test that must fail.
STEPS = {
    "_estimator/levels.py": [
        ("a level's probability", "return thresholds, «law» *", PLAIN),
        ("the threshold that draws a level", "bits < «thresholds[i]»", PLAIN),
        ("the probability of a capped level", "exactly[rest], «at_least[rest]»", CAPPED),
        ("a level past one word", "«at_least[-1]» ** words", DEEP),
    ],
    "_estimator/plain.py": [
        ("plain: level 0", "level == 0, «first», later", PLAIN),
        ("plain: the division by p(N)", "later) / «chance»", PLAIN),
        ("plain: a half's mean", "centred, «odd» / half", PLAIN),
        ("plain: the centring", "node.centred(offers, «node.centre(offers)»)", PLAIN),
        ("plain: the mean of both halves", "node.worths(offers, («a» + b) / 2)", CAPPED),
        ("plain: the antithetic difference", "«(chosen(even, option) - node.value(even))»", PLAIN),
        ("nested: the antithetic difference", "(«(whole - a)» +", NESTED),
        ("nested: the division by p(N)", "0 * mean) / «chance»", NESTED),
    ],
    "_estimator/guided.py": [
        ("the pick of a node", "uniform - draw.given < «units»", STOPPING),
        ("the start of a node's interval", "(«draw.given» <= uniform)", STOPPING),
        ("the q that is divided by", "«units * (1 / UNITS)»", STOPPING),
        ("an audit's importance weight", "UNITS) / «draw.weight»", STOPPING),
        ("the presumed loss that is added", "+ «draw.weight * presumed»", STOPPING),
        ("the rule's pay", "value = «path.paid» -", STOPPING),
        ("the rule's importance weight", "«draw.weight * value»", STOPPING),
        ("the anchor's weight", "(1 - «draw.weight») * mixture.anchor", STOPPING),
        ("the control of the weight's steps", "(«weight» - draw.weight) * so_far", STOPPING),
        ("the control of the chance of ending", "«ending * advice.value»", ENDLESS),
        ("the control of a path that ends", "lasting, «-advice.value»", ENDLESS),
        ("the discount up to a late start", "«discount * paths.rule»", WALK),
        ("that discount of the correction", "«paths.correction * discount»", WALK),
    ],
    "_estimator/audit.py": [
        ("the presumed loss that is taken off", "n == 0, «picked.presumed»", AUDIT),
        ("a child's value", "(«ends.value» + ends.presumed", AUDIT),
        ("a child's presumed loss", "ends.value + «ends.presumed»", STOPPING),
        ("the guess that children are centred on", "ends.presumed - «picked.value»", AUDIT),
        ("the noise that actions share", "«jnp.repeat(own, node.ways)»", ACTIONS),
        ("a child's correction", "return [«correction», _square", AUDIT),
        ("how far corrections count", "(1 + «of_correction»**2)", AUDIT),
        ("the mean of the old and the new children", "(«rounds.means» + new) / 2", AUDIT),
        ("the antithetic difference", "picked.presumed, «(old + fresh) / 2»", AUDIT),
        ("the round of the halves", "self.evidence(picked, «n» - 1", AUDIT),
        ("the division by q P", "«(picked.chance * rounds.reach)»", AUDIT),
        ("the chance of going on that is drawn with", "_BITS) < «units»", AUDIT),
        ("the chance of going on that is divided by", "rounds.reach * «units»", AUDIT),
        ("shrinking: z squared", "z_squared=«picked.caution»", AUDIT),
        ("shrinking: its growth", "«self.schedule.growth» * n", AUDIT),
        ("shrinking: its power", "«self.schedule.steepness» * z_squared", AUDIT),
        ("shrinking: the variance", "jnp.clip(«x / picked.scale»", AUDIT),
        ("the own way's variance", "+= «chosen(of_correction, picked.option)»", ACTIONS),
        ("shrinking: a loss that is kept whole", "z_squared), «1»)", AUDIT),
    ],
    "_estimator/drift.py": [
        ("drift: the likelihood ratio", "drift * («self.along» -", DRIFT),
        ("drift: the ratio's compensation", "«drift * self.steps / 2»", DRIFT),
        ("drift: the shares in the weight", "jnp.log(«self.shares»)", DRIFT),
        ("drift: the shares drawn with", "jnp.cumsum(«self.shares»)", STOPPING),
    ],
    "_estimator/controls.py": [
        ("drift: of one normal", "cls(k, noise + «drift»", DRIFT),
        ("drift: along a direction", "z + «drift * direction»", DRIFT),
        ("control: a direction's length", "«1 / jnp.sqrt(jnp.where(exists, square, 1))»", CONTROLS),
        ("control: a parabola's mean", "(w * w - «1»)", CONTROLS),
        ("control: a kink's mean", "(abs(w - at) - «mean»", CONTROLS),
        ("control: a bow's mean", "jnp.abs(w - at) - «mean»", ACROSS),
        ("control: what is left across a direction", "move.normals - «d * move.along»", ACROSS),
        ("control: the mean square across", "left**2 - «(1 - d**2)»", ACROSS),
        ("control: the squared bend's mean", "second**2 - «variance»", ACROSS),
        ("control: a ramp's mean", "2**0.5)) - «mean»", CONTROLS),
        ("control: the bend's mean", "move.normals**2 - «1» -", CONTROLS),
        ("control: the bend's mean given a projection", "«move.direction**2» *", CONTROLS),
        ("control: a count's mean", "«(chances * shape).sum(1)»", LATTICE),
    ],
    "_estimator/quadrature.py": [
        ("lattice: the widening", "z *= «widths»", LATTICE),
        ("lattice: the widening's weight", "weight = «widths.prod()»", LATTICE),
        ("lattice: a mirror", "z -= «mirror» *", LATTICE),
        ("lattice: a box's size", "weight *= «size» *", LATTICE),
        ("lattice: an outcome's chance", "«chances_at(tables, own)»", LATTICE),
        ("lattice: points that share outcomes", "-weight / «alike[j]»", LATTICE),
        ("lattice: the step taken", "alike[j], «met»)", LATTICE),
    ],
    "_engine/audits.py": [
        ("walk: the children's means", "means = «sums[1:]» /", WALK),
        ("walk: the chance of the first round", "reach=«jnp.ones(audits)»", WALK),
        ("walk: a nested correction", "of_correction(node, «correction»)", WALK),
        ("walk: a draw's correction", "[zeros, «correction»,", WALK),
        ("walk: a draw's presumed loss", "[value, «ends.presumed»,", WALK),
    ],
    "_engine/tree.py": [
        ("plain walk: the centre", "values -= «gather(centre, place.slot // groups)»", PLAIN_WALK),
        ("plain walk: p(N)", "done.level, «done.chance»)", PLAIN_WALK),
    ],
    "_engine/sums.py": [("walks: a running sum", "new_total = «total» + terms", PLAIN_WALK)],
    "_engine/rollout.py": [
        ("rollout: an offer", "«chosen(self.offers, option)»", STOPPING),
        ("rollout: the last stage's", "«batch.node.last(end.offers)»", STOPPING),
        ("rollout: the chance of ending", "jnp.round(«ending» *", ENDLESS),
    ],
    "_engine/batch.py": [("the floor", "«self.horizon.discounted(k, own)»", FLOORS)],
    "_problem/horizon.py": [
        ("the discount", "jnp.log1p(-«self.ending»)", STOPPING),
        ("the chance of ending", "self.stages - 1, «self.ending», 0)", ENDLESS),
        ("the chance of lasting until the start", "(1 - «self.ending») **", ENDLESS),
    ],
}


def broken(source: str, code: str) -> str:
    whole = re.sub("[«»]", "", code)
    if source.count(whole) != 1:
        raise SystemExit(f"{whole!r} occurs {source.count(whole)} times: update STEPS")
    return source.replace(whole, code.replace("«", "(1.02 * (").replace("»", "))"))


class Failures:
    """A pytest plugin that notes the types of the errors that tests end with."""

    def __init__(self) -> None:
        self.types: list[str] = []

    def pytest_exception_interact(self, call: pytest.CallInfo) -> None:
        self.types.append(call.excinfo.type.__name__)


def failures_in(copy: Path, tests: list[str]) -> tuple[list[str], str]:
    """Also gives pytest's output. It needs a process that has not imported musejax."""
    os.chdir(copy)
    sys.path.insert(0, str(copy))
    failures = Failures()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        arguments = ["-xq", "--tb=short", *(f"tests/estimator/{test}" for test in tests)]
        status = pytest.main(arguments, plugins=[failures])
    return failures.types or ["pytest's own"] * bool(status), output.getvalue()


def main(words: list[str]) -> int:
    sources = {file: (ROOT / "musejax" / file).read_text() for file in STEPS}
    steps = [
        (name, file, broken(sources[file], code), test)
        for file, own in STEPS.items()
        for name, code, test in own
        if not words or any(word in name for word in words)
    ]
    # Each run gets a new process, with the slow imports made and the unbroken programs on disk.
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["jax", "pytest", "scipy.stats"])
    missed = 0
    with tempfile.TemporaryDirectory() as folder, processes.Pool(1, maxtasksperchild=1) as pool:
        copy = Path(folder)
        for part in "musejax", "tests/estimator", "tests/support":
            shutil.copytree(ROOT / part, copy / part)
        for part in "pyproject.toml", "tests/conftest.py":
            shutil.copy(ROOT / part, copy / part)
        failures, output = pool.apply(failures_in, (copy, sorted({step[-1] for step in steps})))
        if failures:
            raise SystemExit(f"{output}\nThe tests fail with nothing broken.")
        for number, (name, file, source, test) in enumerate(steps):
            path = copy / "musejax" / file
            path.write_text(source)
            os.utime(path, (number, number))  # Python knows stale bytecode by its size and second.
            failures, _ = pool.apply(failures_in, (copy, [test]))
            path.write_text(sources[file])
            # Only a wrong number counts. Any other error shows a break that is badly written.
            is_caught = failures == ["AssertionError"]
            missed += not is_caught
            print("caught" if is_caught else f"MISSED {failures}", name, flush=True)
    print(f"{len(steps) - missed} of {len(steps)} breaks were caught.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
