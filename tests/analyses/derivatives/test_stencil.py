"""A stencil's derivatives and its bias figure, on functions whose own are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from musejax._analyses.derivatives.stencil import Stencil
from musejax._result.moments import Moments

SIDES, STEPS = st.integers(0, 2), st.floats(0.01, 0.1)


def differenced(function, stencil, order):
    """The derivative at 0, and its bias figure."""
    apart = function(stencil.step * np.array(stencil.places)) - function(0.0)
    terms = [Moments(2, x) for x in stencil.terms @ apart]
    return stencil.weights(order) @ apart, stencil.bias(order, terms, 0.0)


@given(SIDES, STEPS, st.lists(st.floats(-3, 3), min_size=5, max_size=5))
def test_five_points_are_exact_to_the_fourth_degree(side, step, coefficients):
    function = np.polynomial.Polynomial(coefficients)
    for order in 1, 2:
        found, _ = differenced(function, Stencil(step, side), order)
        assert found == pytest.approx(function.deriv(order)(0), abs=1e-8)


@pytest.mark.parametrize(("is_short", "order"), [(True, 1), (False, 1), (False, 2)])
@given(SIDES, STEPS, st.floats(0.2, 1))
def test_the_bias_figure_is_of_the_size_of_the_error(is_short, order, side, step, pole):
    stencil = Stencil(step / 2, side, is_short)
    found, bias = differenced(lambda x: 1 / (1 - pole * x), stencil, order)
    error = abs(found - order * pole**order)
    assert error / 3 - 1e-9 < bias < 3 * error + 1e-9


@given(STEPS, st.floats(-0.1, 0.1))
def test_at_a_kink_the_bias_figure_spans_the_true_slope(step, place):
    found, bias = differenced(lambda x: abs(x - place * step), Stencil(step), 1)
    assert abs(found + np.sign(place)) <= bias
