"""Whether a payoff may have a corner."""

from musejax._contracts.convexity import may_have_corner

__all__ = ["may_have_corner"]
