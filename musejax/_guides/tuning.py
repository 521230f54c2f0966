"""Every tuned number of the guides, with its reason. Each can cost variance or time, never bias.

`bench/ablations.py` turns the heuristics off one at a time, by changing these.
"""


class Exploring:
    """The exploratory paths, which come before any fit."""

    RARE = 0.1  # Under this share of paths with a reward, too few would train the boundary.
    ENOUGH = 0.4  # A drift reaches the rewards if this share of its paths does.
    NEAR = 4  # Drifts of up to so many deviations are always tried: a run meets paths that far out.
    EARLY = 2.1  # Rewards on an early date may be likelier, and take up to this times the drift.


class Origins:
    """Which problems a guide serves without a refit."""

    # A first state may differ by this share of a whole path's noise. The guide's own paths then
    # cover nearly all that the new ones meet.
    NEARBY = 1 / 3


class Drifts:
    """Importance sampling of the draws' own paths."""

    # How far each drift carries a path by the horizon, in deviations. Neighbours overlap.
    DISTANCES = 1, 2, 3, 4, 5, 6.3, 8, 10, 12.5, 16, 20, 25
    GAIN = 4  # The weights cost time, so paths drift only if that divides the variance by this.
    KURTOSIS = 300  # They also do above this, where a few of 100,000 draws hold half the variance.
    UNDRIFTED = 0.1  # The least share with no drift, which keeps the weights under 10.
    SPREAD = 0.1  # The share spread over all drifts tried, as the trial may have missed a reward.
    # On rare paths controls have heavy tails, so they are kept only if they gain this much.
    CONTROLS_GAIN = 4
    GROUPS = 8  # That is judged by a median over groups, so that one large draw does not decide.


class Pilots:
    """Trial runs that measure a guide's error."""

    PATHS = 2**13  # for each run
    FEWEST_PATHS = 2**10  # when time is short
    CHILDREN = 128  # of each probed node, which shows errors from about a tenth of their noise
    GUESSED_ERROR = 0.25  # of a guide that there was no time to measure
    GUESSED_CONTESTED = 1 / 24  # the share of its nodes that are taken to lie on the boundary
    # The error bar holds the value's rounding, which is like so many roundings of noise a draw.
    ROUNDINGS = 100
    LEAST_KEPT = 0.02  # of a child's noise, in the difference between two actions
    # With a draw's deviation under so many times `tol`, the pilot hurries. The shortest run beats
    # the first well. The second is for a network, whose pilot would take longer than such a run.
    EASY = 25, 180
    EXPLORATIONS = 3  # A pilot takes about as long as so many explorations, to compile and to run.


class Risks:
    """What an audit may find at a node. The audit probability is in proportion to that."""

    BAND = 1.5  # uncertainties from the boundary, at which the risk has fallen to about a third
    NOISE_KEPT = 0.15  # the least share of an audit's noise that shrinking leaves in its finding
    KEPT_PER_CHANCE = 6  # All the noise is kept if one loss in about this many would be real.
    MOST_LEVERAGE = 30  # Beyond this, a few far states would take all the audits.
    EARLY_SHARE = 3  # A node takes at most this times an even share of its path's budget.


class Shrinking:
    """How warily an audit takes a small loss: see `_estimator/audit.py`."""

    # z² is the least of these, less this times the log of the chance that a loss is real. So where
    # the guide is sure, a false loss is about as rare as a real one.
    RANGE = 8.0, 36.0
    PER_LOG_CHANCE = 3
    GROWTH = 1.0  # with each round. Any amount gives an exact tie a finite variance.
    STEEPNESS = 1 / 8  # A gentle cut spreads a real loss over many rounds, and so over many audits.


class Rounds:
    """When an audit goes on: see `Schedule`."""

    # By then one audit has as many children as all those of a usual run. With less, a part of a
    # poor rule's loss lies in rounds that no run meets, and error bars are steady but too low.
    PATIENCE = 9.0
    CLEAR = 3.0
    LEAST_DOUBT = 1 / 64  # A clear audit may yet meet a rare child, which weighs this much more.


class Plans:
    """How many audits to make, and with how many children M."""

    USUAL_CHILDREN = 32  # Shrinking needs a fair estimate of their variance.
    FEWEST_AUDITS = 1 / 200  # a draw, so that 100,000 draws have hundreds
    # The variance of an audit's finding, over the square of its node's risk. It lies mostly in rare
    # findings, which make an error bar unsteady, so this is about three times what is measured.
    NOISE = 30.0
    MOST_WORK = 10.0  # that audits may add, as a multiple of the rule's
    IDLE_WORK = 0.3  # Audits that have next to nothing to find add at most this much.
    MOST_THINNING = 4  # Long runs divide the audit rate by at most this, and still see hundreds.
    MOST_RAISED = 30  # times, by which a rate makes up for the audits that paths cannot take
    FAR_SHARE = 0.25  # Audits far from the boundary guard against errors that the pilot missed.
    SHARP = 2.0  # M is at most this many times that whose noise equals the guide's error.
    # An audit expects this many nested ones for each wrong decision on a child's path, within these
    # limits. With fewer the variance would grow with each depth, and with more the work.
    NESTED = 1.5
    NESTED_RANGE = 0.05, 1.0
    # The most children that a nested path may expect, by depth. The last holds for all deeper paths
    # and is below 1, so a draw's expected cost is linear in the horizon.
    MOST_OFFSPRING = 6, 6, 6, 0.7
    WHOLE_BUDGET = 0.9  # of the chance that a path has an audit; the rest allows for rounding up


class Grids:
    """Values by backward induction over up to three free numbers. Tuples go by how many."""

    NODES = 128  # of the quadrature over one normal
    REACH = 6.5  # of those, which misses 10^-10 of the normal
    JITTER = 0.002  # of those nodes: enough to round otherwise, too little to spoil a slope
    MOST_ASIDE = 0.05  # what other directions may then move the state by, as a share of the first
    MOST_NUMBERS = 16  # in a state, for a grid or a table to be worth trying
    MOST_LEVELS = 300  # A number with more values moves freely.
    FEWEST_LEVELS = 16  # One with fewer makes a poor axis.
    UNMET = 4  # Modes that no path met are kept too, up to this many times those met.
    # On each axis. With fewer, a network does better.
    MOST_POINTS = 512, 160, 64
    FEWEST_POINTS = 128, 32, 20
    MOST_UNEVEN = 8  # times as many points on one axis as on another
    USUAL_ENTRIES = 2**19  # of all stages
    MOST_ENTRIES = 2**22  # about 100 MB, and the same for a table
    USUAL_ROOM = 2**15  # for those of one stage, at most
    # With a lattice, a quick fit takes as many points as one usual core fills in so many seconds,
    # for each of the first few ways.
    SECONDS = 2.0
    STEP_SECONDS = 1.5e-8
    NORMAL_SECONDS = 1e-8
    POINT_SECONDS = 1.5e-9
    LEAST_SECONDS = 0.5  # for a grid or a table under any `max_seconds`, as a network is no quicker
    COPIES = 8  # of the draws' lattice, in the induction's. Fewer could not show its variance.
    LEAST_MISSED = 1e-3  # the share of a step's spread that is taken to escape any lattice
    FEW_WAYS = 3  # Choosing among more at every point costs more than its accuracy is worth.
    # An endless problem is iterated until its discount is exp(-this), or for this many stages.
    DISCOUNTED_AWAY = 12
    MOST_STAGES = 4096
    ROOM = 0.05  # beyond the paths' range, as a share of it, for nearby starts
    # An uneven axis goes past the furthest path by a multiple of its lead over this share of them.
    BEYOND_TAILS = 2
    TAIL = 0.005
    # The usual error of a value, as a share of a child's noise. A lattice leaves less of that.
    ACCURACY = 1 / 2048
    LATTICE_ACCURACY = 1 / 64
    # The rule stops unless going on gains so many roundings. Where the two tie, it would otherwise
    # go on by rounding alone, through hundreds of nodes that audits cannot settle.
    TIE = 4
    KINKS = -2, -4 / 3, -2 / 3, 0, 2 / 3, 4 / 3, 2  # of the controls. Powers have wilder tails.
    UNKNOWN_MODE = 30.0  # the leverage in a mode that was not fitted


class Tables:
    """Values at every state that can be reached."""

    MOST_STEPS = 2**26  # to find them, which take some tens of seconds
    FEW_STATES = 256  # that every stage has room for anyway
    ROUNDING = 1e-5  # Values that are not whole, and differ by less than this share, are one.
    # Unless that is near the number's smaller moves. Fewer than this share may be only rounding.
    SMALL_MOVES = 0.1
    REACH = 100  # roundings, within which a state is taken for the nearest that the table has


class RareOutcomes:
    """Paths on which a user's discrete outcomes are forced."""

    # Paths take these in turn, as the number of forced steps to expect. The first bounds weights.
    FORCED = 0, 1, 1, 4
    MOST_FORCED = 0.9  # as a chance of each step
    AT_ONCE = 2  # numbers that such a step forces, as a payment may need two flags together
    FEWEST_PATHS = 2**12
    MOST_PATHS = 2**19
    MOST_NUMBERS = 2**23  # of all their stages
    LEAST = 1e-14  # A rarer path counts only if it pays as much more than usual.
    USUAL = 1e-3  # An effect is outsized if fewer paths than this have it.
    FEWEST_MET = 5  # times that a run must expect an effect, for its error bar to show it
    # Effects count as missed from this multiple on of those that the run does see, and never if
    # more than this share of paths has them. Up to there a guide's controls follow them.
    OUTSIZED = 2
    MOST_MISSED = 0.01
    TILTED = 0.1  # Under this weight a path owes its effect to forced outcomes, and not to luck.


class Lattices:
    """Quadrature over a step's noise. Tuples go by the number of directions that matter."""

    # Each costs a step and a reading. Past these, the grid's own error is the larger.
    POINTS = 1, 16, 32, 64
    MOST_POINTS = 256
    DEAR_POINTS = 1, 13, 21, 55  # for a step with more normals, which is likely to have sub-steps
    # Wider points leave less to the tails, but lie further apart. More directions would add the
    # variance of their weights.
    WIDTHS = 1, 2.0, 1.7, 1.5
    MOST_NORMALS = 64  # in a step
    # Each free number has a direction that matters, however alike they move. One more only bends
    # their law, and matters from this share of the first's move on.
    LEAST_BEND = 0.3
    NARROW = 0.02  # what any other counts for in placing the points, as a share of such a one
    BY_CHANCE = 0.4  # An outcome's points go as this power of its chance, which evens their errors.
    RARE = 1e-9  # A built-in model's rarer outcomes are too few jumps more to move a value.
    UNSEEN = 1e-12  # the least that a user's outcome counts for
    # With no normals, up to so many joint outcomes get a point each. More share MOST_POINTS boxes,
    # up to so many, which are all listed to find those.
    MOST_OUTCOMES = 1024
    MOST_LISTED = 2**20
    MOST_LEFT_OUT = 1e-2  # Of yet more the weightiest are summed, unless the rest weigh this much.
    NUDGED_OUTCOMES = 4  # the weightiest, under which the normals' directions are looked at
    MOST_WORK = 1.0  # of audits, for each way. A lattice makes each of their nodes dear.
    KEYS = 32  # They divide the variance by as much, and cost far less each than a node does.
    # A fit's keys are chosen from a pool, by what they do to so many states. The pool's own mean is
    # then off by 1% of a step's noise. This takes about as many steps as filling a small grid.
    KEY_POOL = 2**13
    KEYED_STATES = 32
    SURVEYED = 8  # stages that are looked at
    NUDGE = 0.25  # by which a normal is moved there


class Networks:
    """The learned guide's inputs and shape."""

    WIDTH = 32  # of each layer. Wider ones cost more time than they save variance.
    FEWEST_UNITS = 4  # directions with controls of their own. Each factor past the first has two.
    ACCURACY = 1 / 32  # the usual error of a value, as a share of a child's noise
    MOST_MOVED = 6  # factors that controls follow; each costs a gradient at every node
    SMALL_STATE = 4  # Without `factors`, a state this small is its own factors.
    # So few numbers are each looked at: a step's normals and its discrete numbers get controls of
    # their own, and an array of the state is an input even beside `factors`.
    FEW = 16
    MEDIUM_ARRAY = 128  # Without `factors`, an array up to this size is an input too.
    ALL_ARRAYS = 160  # numbers in them at most, the smallest arrays first
    # Inputs level off at this many deviations, or the few paths out there would bend the whole fit.
    LEVEL_OFF = 4.0
    ROOM = 0.25  # Inputs are held within their training range, and this share of it more.
    FURTHEST_KINK = 6.0  # in deviations, beyond which a control would only add rounding
    SWAY = 0.2  # about how far the rest of a step moves a basket's kink, in deviations
    RAMP = 0.07  # half the width of a step that is learned
    BARRIER_RAMP = 0.005  # and of one at a barrier
    SHORTEST_UNIT = 1e-6  # A mix of factors that cancel to this has only rounding for a direction.
    MOST_STAGES = 256  # that are added to an endless problem's


class Training:
    """The paths that a network learns from."""

    CHUNK = 2**11  # the fewest paths that are learned from together, and those that explore
    CHUNK_NODES = 2**20  # A larger chunk has at most these, so that several fit in memory.
    # Numbers that are kept, which bounds the default paths: so many, or this many parts' worth.
    MOST_STORED = 2**28
    STORED_PARTS = 16
    MOST_WEIGHT = 4.0  # of one drifted step, which spares the fit wild targets
    # Paths try actions at random, each with preferences of this size, which change about twice. So
    # some hoard their rights or fill a store, and others do not. That alone would leave few paths
    # in between, so most steer for a level of their own, in the numbers that actions move.
    PREFERENCE = 3.0
    CHANGES = 2
    STEERED = 0.85
    # Paths that follow a policy add noise to its worths: from this share of their usual gap, which
    # settles only near ties, to all of it.
    LEAST_SLIP = 0.03
    FEWEST_ENDED = 32  # paths that show a knock-out
    FEWEST_CROSSED = 5  # and a barrier
    BARRIERS = 4  # enough for a double barrier on the largest and the smallest asset


class Learning:
    """Descent and least squares at each stage."""

    # The targets keep this share of each later surprise. All of them would bury one step under the
    # noise of hundreds, and none would pass on the fit's errors.
    MEMORY = 0.8
    STEPS = 8  # of descent, in a pass over a chunk
    # Within a stage the learning rate soon rises to this, and falls to zero. It is best for so many
    # passes, and lower for fewer, which could not mend what it shakes up, and for more.
    # Under a few it falls no further, or the network would lag ever more behind the stages.
    RATE = 0.008
    USUAL_PASSES = 32
    FEW_PASSES = 12
    RATES = 2, 1, 1  # relative to that: of the two layers and the coefficients
    UNITS_RATE = 1.5
    # The units' kinks move more slowly, or they flee a smooth stage and are lost to the one before.
    PLACES_RATE = 0.3
    MOMENTUM = 0.9  # Adam's
    DECAY = 0.99  # of its squares. That is a short memory, as a stage has few steps.
    USUAL_ROWS = 50  # With more slopes than this, each takes shorter steps.
    RIDGE = 0.03  # of the whitening, which keeps steps short where inputs hardly differ
    WILD = 10.0  # From this many mean residuals on, one counts in proportion and not squared.
    GROWN = 3  # Rewards that vary this many times more than a later stage's show a steep discount.
    SURVEYED = 2**16  # paths that set a stage's ranges
    # The penalties that a stage's least squares choose among. Rounding allows no smaller one.
    POLISH_RIDGES = 1e-2, 1e-3, 1e-4
    ELSEWHERE = 0.03  # the weight far from any tie
    FOCUS = 0.1  # the width of "near"
    LEAST_SPREAD = 0.25  # at any state, as a share of its stage's mean


class Efforts:
    """How long a network learns. The seconds are those of one usual CPU core."""

    QUICK_CHUNKS = 16
    # The passes of a quick fit: at every stage, and more near the horizon and the start, where
    # each stage differs most from its neighbour.
    SHARED = 100
    LAST = 80
    FIRST = 24
    ACTING = 160  # Where rewards add up, values keep changing shape long before the horizon.
    PASS_SECONDS = 0.003  # for a chunk
    NODE_SECONDS = 3e-7
    NORMAL_SECONDS = 5e-8
    NUMBER_SECONDS = 3e-9
    AUDITS = 3  # what they multiply a run's time by, for a given error
    LONGEST_STEP = 6  # from one fit to the next, since on some problems the variance falls quickly
    LEAST = 0.3  # of a quick fit's effort. With less, the last stages spoil all before them.
    # Between these two, a multiple of a quick fit's effort is worth it.
    LEAST_GAIN = 2
    MOST = 64
