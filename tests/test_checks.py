"""The statistical assertions must be able to fail."""

import numpy as np
import pytest
from checks import assert_unbiased

UNBIASED = -366.5 - 0.6 + np.random.default_rng(0).normal(0, 1.2**0.5, 400)


def test_unbiased_estimates_pass():
    assert_unbiased(UNBIASED, -366.5, precision=0.2, exact_error=0.3)


@pytest.mark.parametrize("shift", [-np.inf, -500, -2, 2, 500, np.nan])
def test_shifted_estimates_fail(shift):
    with pytest.raises(AssertionError):
        assert_unbiased(UNBIASED + shift, -366.5, precision=0.2, exact_error=0.3)


def test_one_lucky_estimate_does_not_pass_for_precision():
    with pytest.raises(AssertionError):
        assert_unbiased([np.log(400), *[-500] * 399], 0.0, precision=0.2)
