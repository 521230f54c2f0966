"""To be joined with `tuning.py`: the tuned numbers of audits."""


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

    # By the second, one audit has as many children as all those of a usual run. The first is for a
    # guide that is often wrong, whose children's corrections would weigh too much in late rounds.
    PATIENCE = 4.0, 9.0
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
    NESTED_RANGE = 0.05, 0.6
    # The most children that a nested path may expect, by depth. The last holds for all deeper paths
    # and is below 1, so a draw's expected cost is linear in the horizon.
    MOST_OFFSPRING = 6, 6, 6, 0.7
    WHOLE_BUDGET = 0.9  # of the chance that a path has an audit; the rest allows for rounding up
