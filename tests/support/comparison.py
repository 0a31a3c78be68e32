"""Comparing numbers."""

import numpy as np


def close(actual, expected, rtol=1e-8, atol=1e-12):
    actual, expected = (np.ravel(np.array(values, dtype=float)) for values in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def numerical_gradient(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])
