"""The proof, by exact enumeration of small trees. Nothing here has a standard error.

The estimator's own functions run on every outcome of their random numbers:

- A uniform word is cut into the intervals on which the outcome is constant, and those are counted.
  So no chance that the estimator claims is taken on trust.
- A normal takes whole values, with chances in proportion to its density. A whole drift moves that
  law just as it moves the normal one, so importance weights are exact.
- An audit's children go up or down, and all counts of each in every round are summed. Each stands
  at the enumerated mean of the draws that begin so, which is the proof's induction.
- Rounds and levels past `TOP` are closed by telescoping, with the mean of `Tree.loss` there.

The engine's own draws are then replayed, one by one, through a plain recursion.
"""

import collections
import copy
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom, norm

import musejax as mj
from musejax._base.compile import compiled
from musejax._engine import faults
from musejax._engine.audits import Ends, Rounds
from musejax._engine.current import current
from musejax._engine.packed import Packed
from musejax._engine.random import Stream, fold, key_words
from musejax._engine.tree import Parents
from musejax._estimator import guided, keys
from musejax._estimator.advice import Advice, Schedule
from musejax._estimator.audit import Auditor, Evidence, Picked
from musejax._estimator.controls import Leading, Straight
from musejax._estimator.drift import Mixture
from musejax._estimator.levels import draw_levels
from musejax._estimator.plain import Mapped, Plain

WORDS = 2**32
NORMALS = np.arange(-6.0, 7)  # Those beyond have a chance of 2e-11.
CHANCES = norm.pdf(NORMALS) / norm.pdf(NORMALS).sum()
UP = CHANCES[NORMALS > 0].sum()
ROUNDING = 1e-8
STAGES, TOP, LANES = 3, 3, 1536
DISCOUNT = 0.75
R = np.array([0.62, 0.7, 0.66])  # by stage
PATIENCE, CLEAR, LEAST_DOUBT, GROWTH, STEEPNESS = 3.0, 0.7, 0.3, 0.8, 1 / 6
# What stopping gains at each stage and node, the last first. Under -0.3 the other party cancels.
GAINS = {(2, 0): -0.1, (2, 1): 0.5, (2, 6): -0.4, (2, 7): 0.05, (1, 0): -0.05, (1, 1): -0.35}

light = functools.partial(compiled, light=True)


@pytest.fixture(autouse=True, scope="module")
def in_float64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


class Tree:
    """A problem whose nodes are numbered, with its solution in plain Python."""

    def __init__(self, kind, *, minimize=False, floors=False, start=0, merges=False):
        self.kind = kind
        self.minimize = minimize
        self.start = start
        # What a move down or up, and an action, add to a child's number.
        self.branches = np.array([[0, 0, 0], [1, 1, 5]] if merges else [[0, 2, 4], [1, 3, 5]])
        self.last = start + STAGES
        self.ways = 3 if kind == "actions" else 1
        # By stage, node, and action or else cash, reward and cancel.
        self.table = np.random.default_rng(0).uniform(1, 2, (8, 6**STAGES, 3))
        self.floors = np.full(self.table.shape[:2], -np.inf)
        if kind == "actions":
            self.table[2, 6, 1] += 1  # Each action is then the best somewhere.
            return
        self.table[..., 0] /= 3
        self.table[..., 2] = self.table[..., 1]  # Where both parties would end it, it ends.
        side = -1 if minimize else 1
        for (steps, node), gain in GAINS.items():
            k = start + steps
            going_on = self.going_on(k, node) / DISCOUNT**k
            if floors:  # They are tight, and stopping is barely right where it is.
                self.floors[k, node] = going_on
                gain = min(gain, 1e-3)
            self.table[k, node, 1:] = going_on + side * np.array([gain, gain + 0.3])

    def problem(self):
        table, floors, branches = map(jnp.asarray, (self.table, self.floors, self.branches))
        shared = {"noise": mj.Normal(), "discount": DISCOUNT, "minimize": self.minimize}
        init = 0, 0.0  # the node, and its normal, which tells paths apart

        def step(k, x, a, z):
            return (6 * x[0] + branches[1 * (z > 0.5), a]) % 6**STAGES, z

        def column(i):
            return lambda k, x: table[jnp.minimum(k, 7), x[0], i]

        if self.kind == "actions":
            return mj.Control(
                init,
                step,
                lambda k, x, a: table[k, x[0], a],
                STAGES,
                actions=3,
                allowed=lambda k, x, a: (a != 1) | (x[0] % 2 == 0),
                **shared,
            )
        if self.kind == "stopping":
            shared["min_continuation"] = lambda k, x: floors[k, x[0]]
        else:
            shared |= {"cash": column(0), "cancel": column(2)}
        horizon = None if self.kind == "endless" else STAGES
        problem = mj.Problem(init, lambda k, x, z: step(k, x, 0, z), column(1), horizon, **shared)
        return problem if horizon else problem._weighted_for(2).given(self.start, init)

    def offers(self, k, node):
        first, second, third = DISCOUNT**k * self.table[k, node]
        if self.kind == "actions":
            return np.array([first, -np.inf if node % 2 else second, third])
        if self.kind == "stopping":
            return np.array([0, second])
        return np.array([first, first + second, first + third])

    def worths(self, offers, means):
        return offers + np.pad(means, (0, len(offers) - self.ways))

    def value(self, worths):
        best, worst = (min, max) if self.minimize else (max, min)
        if self.kind in ("game", "endless"):
            return best(worths[1], worst(worths[2], worths[0]))
        return best(worths[worths > -np.inf])

    def last_value(self, offers):
        return self.value(offers) if self.kind == "actions" else offers[1]

    def going_on(self, k, node, way=0):
        """By backward induction."""
        total = 0
        for child, chance in zip(6 * node + self.branches[:, way], (1 - UP, UP), strict=True):
            offers = self.offers(k + 1, child)
            if k + 1 == self.last:
                total += chance * self.last_value(offers)
            else:
                means = [self.going_on(k + 1, child, way) for way in range(self.ways)]
                total += chance * self.value(self.worths(offers, means))
        return total

    def true_loss(self, picked, means):
        worths = self.worths(picked.offers, means)
        return self.value(worths) - worths[picked.option]

    def evidence(self, picked, n, values, corrections, squares):
        """The gains, their errors and z, as docs/theory.md states them.

        The arrays are (children, ways). `squares` are those of the corrections.
        """
        children = len(values)
        of_corrections = squares.mean(0) / children
        if self.ways > 1:
            values = values - values[:, [picked.option]]
            of_corrections = of_corrections + of_corrections[picked.option]
        worths = self.worths(picked.offers, values.mean(0))
        added = self.worths(np.zeros(len(worths)), corrections.mean(0))
        share = 1 / (1 + of_corrections**2 / picked.scale**4)
        counted = share * (added - added[picked.option])
        errors = np.sqrt(values.var(0) / children + of_corrections * share**2)
        gains = worths - worths[picked.option] + counted
        return gains, errors + 0 * counted + 1e-300, np.sqrt(picked.caution + GROWTH * n)

    def loss(self, picked, n, values, corrections, squares=None):
        """L_n."""
        squares = corrections**2 if squares is None else squares
        gains, errors, z = self.evidence(picked, n, values, corrections, squares)
        kept = (np.minimum(abs(gains), z * errors) / (z * errors)) ** (STEEPNESS * z**2)
        return self.value(gains * kept)


TREES = {
    "stopping": Tree("stopping"),
    "floors": Tree("stopping", floors=True),
    "minimize": Tree("stopping", minimize=True),
    "actions": Tree("actions"),
    "actions that merge": Tree("actions", merges=True),
    "game": Tree("game"),
    "minimized game": Tree("game", minimize=True),
    "endless": Tree("endless"),
    "endless from later": Tree("endless", start=2),
}


@pytest.mark.parametrize("name", TREES)
def test_a_tree_has_real_choices_and_its_last_stage_counts(name):
    tree = copy.deepcopy(TREES[name])
    best = set()
    for k, node in GAINS:
        means = [tree.going_on(tree.start + k, node, way) for way in range(tree.ways)]
        worths = tree.worths(tree.offers(tree.start + k, node), means)
        best.add(list(worths).index(tree.value(worths)))
    assert len(best) == len(worths)
    before = tree.going_on(tree.start, 0)
    tree.table[tree.last] *= 1.001
    assert abs(tree.going_on(tree.start, 0) - before) > 1e-5


class Careless(NamedTuple):
    """A guide whose rule, controls, drifts, chances and guesses know nothing of the problem."""

    patience: float  # what it adds to its liking for option 0, which goes on
    controlled: bool = True
    budget: tuple = (0.9, 0.3)

    @property
    def schedule(self):
        return Schedule(
            np.array(2.0), jnp.array(self.budget), PATIENCE, CLEAR, LEAST_DOUBT, GROWTH, STEEPNESS
        )

    @property
    def mixture(self):
        drifts, shares = np.array([0.0, 1, -1]), np.array([0.5, 0.375, 0.125])
        return Mixture(drifts, shares, np.array(0.3), jnp.asarray(self.controlled))

    def blank_notes(self, lanes):
        return ()

    def advise(self, visit, floor, depth, weight):
        offers = visit.offers
        wobble = jnp.sin(97.0 * jax.tree.leaves(visit.x)[0] + 2 * visit.k + depth)
        rows = np.arange(len(offers))[:, None]
        liking = jnp.sin(40 * wobble * (1 + rows)) + self.patience * (rows == 0)
        option = jnp.where(offers > -jnp.inf, liking, -jnp.inf).argmax(0).astype(jnp.int32)
        return Advice(
            option=jnp.where((len(offers) > 2) & (offers[1] == offers[-1]), 1, option),
            value=1 + wobble,
            leading=jnp.ones((1, visit.lanes)),
            controls=[Leading([Straight(0.2 + wobble / 3)])],
            audit_rate=0.7 + wobble / 4,
            presumed=0.3 + wobble / 10,
            scale=0.1 + wobble**2 / 10,  # so small that corrections count only in part
            caution=6 + wobble,
            broken=wobble > 1,
            noted=lambda notes, weight, picked: notes,
        )


class Script(NamedTuple):
    """A stream whose numbers are given."""

    noise: np.ndarray  # (steps, lanes)
    words: np.ndarray  # (steps, words, lanes)
    step: int = np.int32(0)

    def normals(self, shape, lanes):
        return self.noise[jnp.minimum(self.step, STAGES - 1)]

    def bits(self, lanes, index):
        return self.words[jnp.minimum(self.step, len(self.words) - 1), jnp.squeeze(index)]

    def advance(self, lanes):
        return self._replace(step=self.step + 1)

    def shared(self, lanes, by, only):
        return self


def pieces(outcome, count):
    """Cut a word's range, for each of so many rows, where `outcome(rows, words)` changes.

    Returns each piece's row, its first word and its chance.
    """
    rows, first = np.arange(count), np.zeros(count, np.int64)
    found = []
    while True:
        own = outcome(rows, first)
        changes = (outcome(rows, np.full(rows.size, WORDS - 1)) != own).any(1)
        found.append((rows[~changes], first[~changes], 1 - first[~changes] / WORDS))
        if not changes.any():
            return map(np.concatenate, zip(*found, strict=True))
        rows, first, own = rows[changes], first[changes], own[changes]
        last = first[:1]  # Bisect for one row. Many others change at the same word.
        for bit in reversed(range(32)):
            further = np.minimum(last + 2**bit, WORDS - 1)
            last = further if (outcome(rows[:1], further) == own[0]).all() else last
        same, after = (
            outcome(rows, np.repeat(word, rows.size)) == own for word in (last, last + 1)
        )
        is_cut = same.all(1) & ~after.all(1)
        found.append((rows[is_cut], first[is_cut], (last + 1 - first[is_cut]) / WORDS))
        first = np.where(is_cut, last + 1, first)


def each_level(draw, top):
    """Up to `top`: the counted chance of each level, and what `draw(script)` gives for it."""

    def drawn(word):
        words = np.uint32([word, WORDS - 1, WORDS - 1, WORDS - 1]).reshape(1, 4, 1)
        return [x.item() for x in draw(Script(None, words))]

    _, words, chances = pieces(lambda _, words: np.minimum([drawn(words[0])[:1]], top + 1), 1)
    levels = [(chance, *drawn(word)) for word, chance in zip(words, chances, strict=True)]
    return [each for each in levels[::-1] if each[1] <= top]


def halves(children, top):
    """Each count of children who go up in each half (2, outcomes), and its chance."""
    ups = np.indices((2**top + 1,) * 2).reshape(2, -1)
    sizes = np.array([[(children + 1) // 2], [children // 2]])
    return ups, sizes - ups, binom.pmf(ups, sizes, UP).prod(0)


def finite_sample_mean(function, children):
    """Of `function(moves)`, where each child's move is 0 or 1."""
    counts = np.arange(children + 1)
    values = [function(1 * (np.arange(children) < ups)) for ups in counts]
    return binom.pmf(counts, children, UP) @ values


def lane_of(tree, lane):
    return jax.tree.map(lambda x: x[..., lane], tree)


def in_lanes(tree, lanes):
    return jax.tree.map(lambda x: np.repeat(np.asarray(x)[..., None], lanes, -1), tree)


# Guided MUSE


@light
def _paths(problem, guide, parents, is_used, script, depth):
    mode = guided.Mode(in_walk=True, drifts=True, audits=True)
    ends, _, draw = guided.paths_from(
        problem, guide, parents.opened(), is_used, script, depth, mode
    )
    stage = draw.pick.opened().stage * ends.audited
    outcome = jnp.stack([ends.value, ends.nodes, stage, draw.trail.along], axis=1)
    return Packed.of(ends), draw.pick, outcome


@light
def _rounds(auditor, picked, ends, corrections, ups):
    """Each round's term for each outcome, times the counted chance of reaching that round.

    The children's lanes are the two moves, by ways. `ups` is (rounds, outcomes).
    """

    def spread(lanes):
        return jax.tree.map(lambda x: jnp.repeat(x[..., None], lanes, -1), picked)

    lanes = ups.shape[1]
    parents = spread(corrections.size)
    terms = auditor.of_path(parents, ends) + auditor.of_correction(parents, corrections)
    terms = jnp.stack(terms).reshape(4, 2, auditor.ways)

    def one_round(carry, ups):
        rounds, reached = carry
        share = ups / auditor.size(rounds)
        means = jnp.einsum("tmw,mo->two", terms, jnp.stack([1 - share, share]))

        def with_words(words):
            return auditor.after_round(spread(lanes), rounds, means, words.astype(jnp.uint32))

        def halved(i, count):  # It goes on under so many words, which are the smallest.
            more = count + (WORDS >> i)
            return jnp.where((more <= WORDS) & with_words(more - 1)[2], more, count)

        count = jax.lax.fori_loop(0, 33, halved, jnp.zeros(lanes, int))
        term, rounds, _ = with_words(0 * count)
        return (rounds, reached * count / WORDS), (reached * term, reached)

    first = Rounds(jnp.zeros(lanes), jnp.ones(lanes), jnp.zeros((4, auditor.ways, lanes)))
    return jax.lax.scan(one_round, (first, jnp.ones(lanes)), ups)[1]


def audit_terms(node, picked, ends, corrections):
    """By round, the mean of what an audit adds, and each outcome's chance of reaching it."""
    sizes = np.array([2, *2 * 2 ** np.arange(TOP)])
    ups = np.indices(sizes + 1).reshape(sizes.size, -1)
    auditor = Auditor(Careless(0).schedule, node, run=2)
    terms, reached = jax.device_get(_rounds(auditor, picked, ends, corrections, ups))
    return terms @ binom.pmf(ups, sizes[:, None], UP).prod(0), reached


class Enumeration:
    def __init__(self, tree, guide):
        self.tree = tree
        self.guide = guide
        self.problem = current(tree.problem(), None)[0]
        self.audited = set()  # the depths that had an audit

    def mean(self):
        """Of a draw, and of the rule's part of it."""
        root = lane_of(jax.device_get(guided._root(self.problem)).opened(), 0)
        ends, corrections = self.by_move(root, 0)
        chances = self.problem._horizon.worth_from(self.tree.start) * np.array([1 - UP, UP])
        return chances @ (ends.value + ends.presumed + corrections), chances @ ends.value

    def by_move(self, parent, depth):
        """The means of paths from here and of their corrections, by first move and way."""
        ways = self.tree.ways if depth else 1
        parents = Packed.of(in_lanes(parent, LANES))
        steps = self.tree.last - parent.stage
        rows = np.array(list(itertools.product(range(NORMALS.size), repeat=steps))).T
        chances = CHANCES[rows].prod(0)
        noise = np.pad(NORMALS[rows], ((0, STAGES - steps), (0, 0)))
        words = np.full((STAGES, 3, chances.size), WORDS - 1, np.uint32)

        def run(noise, words):
            lanes = ways * noise.shape[-1]
            tiles = []
            for first in range(0, lanes, LANES):
                which = np.minimum(first + np.arange(LANES), lanes - 1) // ways
                script = Script(noise[..., which], words[..., which])
                everyone = np.ones(LANES, bool)
                tiles.append(_paths(self.problem, self.guide, parents, everyone, script, depth))
            return tiles, lanes

        def outcome(place, rows, word):
            own = words[..., rows]
            own[place] = word
            tiles, lanes = run(noise[..., rows], own)
            return np.concatenate([tile[2] for tile in tiles])[:lanes].reshape(rows.size, -1)

        endings = [(step, 2) for step in range(steps)]
        for place in (0, keys.DRIFT_WORD), *endings, (0, keys.AUDIT_WORD):
            rows, word, share = pieces(functools.partial(outcome, place), chances.size)
            noise, words, chances = noise[..., rows], words[..., rows], chances[rows] * share
            words[place] = word

        tiles, lanes = run(noise, words)
        ends, picks = jax.tree.map(lambda *x: np.hstack(x)[:, :lanes], *(x[:2] for x in tiles))
        ends = ends.opened()
        assert (ends.fault[ends.exists] == faults.NONE).all()
        corrections = self.corrections(picks.opened(), ends.audited & ends.exists, depth)
        moves = chances * [noise[0] < 0.5, noise[0] > 0.5] / [[1 - UP], [UP]]

        def mean(x):
            return (moves @ np.where(ends.exists, x, 0).reshape(-1, ways)).ravel()

        exists = np.tile(ends.exists[:ways], 2)
        return Ends(exists, mean(ends.value), mean(ends.presumed), *[None] * 4), mean(corrections)

    def corrections(self, picks, audited, depth):
        """The mean of each path's audit. Those of one node differ only by what they divide by."""
        places = np.where(audited, picks.stage * 6**STAGES + jax.tree.leaves(picks.state)[0], -1)
        found = np.zeros(places.size)
        for place in np.unique(places[audited]):
            lanes = np.flatnonzero(places == place)
            chances = picks.node.chance[lanes]
            found[lanes] = self.audit(lane_of(picks, lanes[0]), depth) * chances[0] / chances
        return found

    def audit(self, pick, depth):
        self.audited.add(depth)
        tree, picked = self.tree, pick.node
        ends, corrections = self.by_move(pick, depth + 1)
        terms = audit_terms(self.problem._node, picked, ends, corrections)[0]
        values, corrections = np.reshape([ends.value + ends.presumed, corrections], (2, 2, -1))
        at_top = finite_sample_mean(
            lambda moves: tree.loss(picked, TOP, values[moves], corrections[moves]), 2 * 2**TOP
        )
        beyond = tree.true_loss(picked, [1 - UP, UP] @ (values + corrections)) - at_top
        return terms.sum() + beyond / picked.chance


@pytest.mark.parametrize("name", TREES)
def test_guided_muse_has_the_exact_mean_for_any_guide(name):
    tree = TREES[name]
    truth = tree.going_on(tree.start, 0)
    missed, audited = [], set()
    guides = [Careless(9.0), Careless(0.3, controlled=False)]
    for guide in guides[:1] if tree.kind == "endless" else guides:  # Those have the most outcomes.
        enumeration = Enumeration(tree, guide)
        mean, of_rule = enumeration.mean()
        assert mean == pytest.approx(truth, abs=ROUNDING)
        missed.append(abs(of_rule - truth))
        audited |= enumeration.audited
    assert max(missed) > 0.01
    assert audited == {0, 1}


def test_a_node_that_all_the_ways_of_a_child_share_is_not_audited():
    """In this tree a move down merges all the actions, and a move up only two of the three."""
    enumeration = Enumeration(TREES["actions that merge"], Careless(9.0))
    root = lane_of(jax.device_get(guided._root(enumeration.problem)).opened(), 0)
    ends, corrections = enumeration.by_move(root._replace(stage=np.int32(1)), 1)
    down, up = np.reshape(abs(ends.presumed) + abs(corrections), (2, 3))
    assert not down.any() and up.all()


@pytest.mark.parametrize(("option", "reward", "loss"), [(0, 0.5, 0), (1, -0.4, 0.4 + 2 * UP)])
def test_an_audits_rounds_telescope_and_tend_to_the_loss(option, reward, loss):
    """The first rounds hold a child's correction back, and shrink what is left of the loss."""
    tree = TREES["stopping"]
    node = tree.problem()._node
    picked = Picked(np.array([0, reward]), option, 0.25, 0.4, 0.3, scale=0.5, caution=9.0)
    picked = jax.tree.map(np.asarray, picked)
    ends = Ends(np.ones(2, bool), np.array([0.0, -1]), np.zeros(2), *[None] * 4)
    corrections = np.array([0.0, 3])
    terms, reached = audit_terms(node, picked, ends, corrections)
    assert reached[TOP].max() > 1.5 * reached[TOP].min()  # What it has seen matters.
    sums = picked.presumed + picked.chance * np.cumsum(terms)
    for n in range(TOP + 1):

        def in_round(moves, n=n):
            return tree.loss(picked, n, ends.value[moves, None], corrections[moves, None])

        assert sums[n] == pytest.approx(finite_sample_mean(in_round, 2 * 2**n), abs=1e-12)
    assert abs(sums[0] - loss) > 0.05

    auditor = Auditor(Careless(0).schedule, node, run=2)
    both = in_lanes(picked, 2)
    terms = auditor.of_path(both, ends) + auditor.of_correction(both, corrections)
    means = (np.array(terms) @ [1 - UP, UP])[:, None, None]
    limit = auditor.loss(auditor.evidence(in_lanes(picked, 1), np.array([50.0]), means))
    assert limit.item() == pytest.approx(loss, abs=1e-12)


class Recording:
    """The engine's walk over real random paths, and every path that it asked for, by parent."""

    def __init__(self, tree, guide):
        self.tree = tree
        self.guide = guide
        self.problem = current(tree.problem(), None)[0]
        self.families = collections.defaultdict(list)
        self.keys = []
        self.depths = set()
        self.went_on = []  # after each round: its chance, and whether it did

    def draws(self, n):
        key = key_words(0)
        return guided.draws(self.problem, self.guide, self.follow, key, n=n, count=n, lanes=LANES)

    def follow(self, tile):
        tile = jax.device_get(tile)
        random = np.random.default_rng(tile.key)
        lanes = np.arange(LANES)
        shared = lanes - lanes % self.tree.ways if tile.depth else lanes
        words = random.integers(0, WORDS, (STAGES, 3, LANES), np.uint32)
        script = Script(random.normal(size=(STAGES, LANES))[..., shared], words[..., shared])
        parents = lane_of(tile.parents, tile.which)
        found = _paths(
            self.problem, self.guide, parents, lanes < tile.used, script, int(tile.depth)
        )[:2]
        self.keys.append(tuple(tile.key))
        paths = jax.device_get(found)
        for seat in np.unique(tile.which[: tile.used]):
            own = lane_of(paths, np.flatnonzero(tile.which[: tile.used] == seat))
            self.families[tile.parents.words[:, seat].tobytes()].append(own)
        return found

    def children(self, parent, depth):
        """Their values, their corrections, those rounds' squares, and their nodes."""
        ends, picks = jax.tree.map(lambda *x: np.hstack(x), *self.families.pop(parent))
        ends = ends.opened()
        corrections, squares = np.zeros((2, ends.nodes.size))
        nodes = ends.nodes.copy()
        for lane in np.flatnonzero(ends.audited & ends.exists):
            picked = lane_of(picks.opened().node, lane)
            terms, more = self.audit(picks.words[:, lane].tobytes(), picked, depth)
            corrections[lane] = terms.sum()
            squares[lane] = terms @ terms
            nodes[lane] += more
        return np.where(ends.exists, ends.value + ends.presumed, 0), corrections, squares, nodes

    def audit(self, parent, picked, depth):
        self.depths.add(depth)
        *found, nodes = (x.reshape(-1, self.tree.ways) for x in self.children(parent, depth + 1))
        auditor = Auditor(self.guide.schedule, self.problem._node)
        terms = []
        reach = 1
        for n in range(int(np.log2(len(nodes) / 8)) + 1):
            seen = [x[: 8 * 2**n] for x in found]
            halves = zip(*(np.split(x, 2) for x in seen), strict=True)
            before = np.mean([self.tree.loss(picked, n - 1, *half) for half in halves])
            difference = self.tree.loss(picked, n, *seen) - (before if n else picked.presumed)
            terms.append(difference / (picked.chance * reach))
            gains, errors, z = self.tree.evidence(picked, n, *seen)
            doubt = _doubt(
                auditor, *in_lanes((picked, float(n), Evidence(gains, errors, z**2)), 1)
            ).item()
            chance = min(doubt / 2 ** (n + 1) / (1 + ((n + 1) / PATIENCE) ** 8) / reach, 1)
            self.went_on.append((chance, len(nodes) > 8 * 2**n))
            reach *= chance
        return np.array(terms), nodes.sum()


_doubt = light(Auditor.doubt)


@pytest.mark.parametrize("name", ["actions", "endless from later"])
def test_the_guided_walk_is_the_recursion(name):
    tree = TREES[name]
    recording = Recording(tree, Careless(9.0))
    values, paths = recording.draws(200)
    own, corrections, _, nodes = recording.children(next(iter(recording.families)), 0)
    assert recording.depths == {0, 1}
    assert not recording.families
    assert len(set(recording.keys)) == len(recording.keys) > 2
    np.testing.assert_array_equal(paths.nodes, nodes)
    chances, went_on = np.transpose(recording.went_on)
    assert abs(went_on.sum() - chances.sum()) < 4 * (chances @ (1 - chances)) ** 0.5 < went_on.sum()
    lasting = DISCOUNT if tree.start else 1  # Two stages are discounted, and a third is past.
    np.testing.assert_allclose(values, lasting * (own + corrections), rtol=1e-4, atol=1e-6)


def test_chances_that_sum_to_over_one_are_a_fault():
    """Even where the check of the budget is got round."""
    recording = Recording(TREES["actions"], Careless(9.0, budget=(50.0, 0.3)))
    recording.draws(20)
    ends = next(iter(recording.families.values()))[0][0].opened()
    assert np.isnan(ends.value).any()
    with pytest.raises(ValueError, match="break what the estimator's proof needs"):
        faults.raise_if_any(ends.fault)


def test_paths_children_and_rounds_have_keys_of_their_own():
    auditor = Auditor(None, None)
    key = key_words(0)
    found = [auditor.paths_key(key, 5, are_children) for are_children in (False, True)]
    found += [auditor.rounds_key(key, 5), fold(key, 5, keys.RULE_PATHS)]
    assert len(np.unique(found, axis=0)) == 4


# Plain MUSE


@functools.partial(light, static_argnums=0)
def _levels(node, script, k, cap):
    return Plain(node, R, cap).levels(script, k, 1)


@functools.partial(light, static_argnums=0)
def _combined(node, offers, children, level, p, ups, downs):
    """A node's draw for each outcome, given its children's values by move and way."""
    rule = Plain(node, R, None)
    offers = jnp.repeat(offers[:, None], ups.shape[1], 1)
    level = jnp.full(ups.shape[1], level, jnp.int32)
    excess = children[..., None] - rule.centre(offers, level)
    sums = (jnp.stack([downs, ups])[:, :, None] * excess[:, None]).sum(0)
    return rule.combine(Parents(None, None, offers, level, p), sums.reshape(1, -1, level.size))[0]


@functools.cache
def plain_levels(node, k, cap):
    return each_level(lambda script: _levels(node, script, k, cap), TOP)


def plain_sum(node, k, offers, children, cap=None):
    """Over the levels up to `TOP`."""
    total = 0
    for counted, level, p in plain_levels(node, k, cap):
        ups, downs, chances = halves(2**level, TOP)
        total += counted * chances @ _combined(node, offers, children, level, p, ups, downs)
    return total


def nested_mean(tree, offers, children, level):
    """That of the classical nested estimator, with `2^level` children."""
    return finite_sample_mean(
        lambda moves: tree.value(tree.worths(offers, children[moves].mean(0))), 2**level
    )


@pytest.mark.parametrize("name", ["stopping", "minimize", "actions", "game", "minimized game"])
def test_plain_muse_has_the_exact_mean(name):
    tree = TREES[name]
    kind = tree.problem()._node

    def mean(k, node):
        offers = tree.offers(k, node)
        if k == tree.last:
            return kind.last(jnp.asarray(offers)[:, None]).item()
        numbers = 6 * node + np.arange(2)[:, None] + 2 * np.arange(tree.ways)
        children = np.vectorize(mean)(k + 1, numbers)
        limit = tree.value(tree.worths(offers, [1 - UP, UP] @ children))
        beyond = limit - nested_mean(tree, offers, children, TOP)
        return plain_sum(kind, k, offers, children) + beyond

    found = (1 - UP) * mean(1, 0) + UP * mean(1, 1)
    assert found == pytest.approx(tree.going_on(0, 0), abs=1e-12)


@pytest.mark.parametrize("cap", [0, 1, 3])
def test_with_a_cap_its_mean_is_the_nested_estimators(cap):
    """The reward lies just off a mean that the children can have, where the choice is closest."""
    tree = TREES["stopping"]
    offers, children = np.array([0, 0.503]), np.array([[0.0], [1]])
    found = plain_sum(tree.problem()._node, 1, offers, children, cap)
    assert found == pytest.approx(nested_mean(tree, offers, children, cap), abs=1e-12)


def test_the_levels_of_a_nested_expectation_telescope():
    problem = mj.Nested(0.0, lambda k, x, z: z, lambda k, x, y: jnp.exp(y), 2, noise=mj.Normal())
    rule = Mapped(problem._node, R, None, problem)
    combine = jax.jit(rule.combine)
    total = 0
    for counted, level, p in plain_levels(problem._node, 1, None):
        ups, downs, chances = halves(2**level, TOP)
        zeros = np.zeros(chances.size)
        parents = Parents(1, zeros, zeros[None], np.full(zeros.size, level, np.int32), p)
        total += counted * chances @ combine(parents, (ups - 0.2 * downs)[None])[0]
    at_top = finite_sample_mean(lambda moves: np.exp((1.2 * moves - 0.2).mean()), 2**TOP)
    assert total == pytest.approx(at_top, abs=1e-12)


@jax.jit
def _numbers(key, k):
    stream = Stream.of(fold(key, k))
    return stream.normals((), 2**14), draw_levels(stream, 2**14, jnp.asarray(R)[k - 1])[0]


@pytest.mark.parametrize("name", ["actions", "minimized game"])
def test_the_plain_walk_is_the_recursion(name):
    """A stage's nodes take their numbers in turn. All ways of one child take its first's."""
    tree = TREES[name]
    numbers = {k: jax.device_get(_numbers(key_words(0), k)) for k in range(1, STAGES + 1)}
    ranks = collections.defaultdict(itertools.count)

    def draw(k, parent, way):
        rank = next(ranks[k])
        z, level = (x[rank - rank % tree.ways if k > 1 else rank] for x in numbers[k])
        node = 6 * parent + 2 * way + (z > 0.5)
        offers = tree.offers(k, node)
        if k == tree.last:
            return tree.last_value(offers)
        ways = [way if offers[way] > -np.inf else offers.argmax() for way in range(tree.ways)]
        children = np.array([[draw(k + 1, node, way) for way in ways] for _ in range(2**level)])

        def value(some):
            return tree.value(tree.worths(offers, some.mean(0)))

        below = (value(children[::2]) + value(children[1::2])) / 2 if level else 0
        return (value(children) - below) / (R[k - 1] * (1 - R[k - 1]) ** level)

    with pytest.warns(mj.MuseWarning, match="above 0.646"):
        method = mj.MUSE(r=R, tile=12)
    found = mj.sample(tree.problem(), 0, 100, method=method).values
    np.testing.assert_allclose(found, [draw(1, 0, 0) for _ in found], rtol=1e-5, atol=1e-9)
