"""Assertions that NaN cannot pass."""

import numpy as np


def assert_allclose(actual, desired, rtol=1e-7, atol=0.0, strict=False):
    np.testing.assert_allclose(actual, desired, rtol, atol, equal_nan=False, strict=strict)


def assert_array_equal(actual, desired):
    assert not np.any(np.asarray(actual) != np.asarray(actual)), f"NaN in {actual}"
    np.testing.assert_array_equal(actual, desired)
