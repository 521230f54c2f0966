"""Guides that are spoiled on purpose."""

import math

import numpy as np

from musejax._guides.pilot import Pilot


def shifted(guide, by):
    """The guide with every fitted continuation value moved, and its audits planned as before."""
    coefficients = np.array(guide.values.coefficients)
    coefficients[:, 0, : 1 if hasattr(guide.values.basis, "units") else None] += by
    return guide._replace(values=guide.values._replace(coefficients=coefficients))


def replanned(problem, guide):
    """The guide with the audits that the pilot plans for it as it now is."""
    pilot = Pilot(problem, guide, guide.mixture, np.zeros(2, np.uint32), math.inf)
    return guide._replace(audits=pilot.audits(1))
