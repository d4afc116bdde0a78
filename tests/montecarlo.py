"""Comparisons whose tolerances come from Monte Carlo error."""

import numpy as np

from fusionjax.results._convergence import effective_size

#: A correct sampler strays this many standard errors about once in a million comparisons.
SIGMAS = 5.0


def standard_errors(draws):
    """The Monte Carlo error of each mean, for draws of shape (chain, draw, ...)."""
    draws = np.asarray(draws, dtype=float)
    flat = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    spread = flat.std(axis=(1, 2))
    sizes = effective_size(flat / np.where(spread > 0, spread, 1)[:, None, None])
    return (spread / np.sqrt(sizes)).reshape(draws.shape[2:])


def assert_means(draws, expected, error=0.0, precision=None):
    """The draws' means equal `expected`, whose own standard error is `error`.

    Indicators get the error of independent draws at the least, since a rare event that was never
    drawn has no sample variance. `precision` bounds the standard errors, so that a chain which
    does not mix cannot pass.
    """
    draws, expected = np.asarray(draws), np.asarray(expected, dtype=float)
    errors = standard_errors(draws)
    if draws.dtype == bool:
        count = draws.shape[0] * draws.shape[1]
        errors = np.maximum(
            errors, np.sqrt((np.abs(expected * (1 - expected)) + 1 / count) / count)
        )
    errors = np.hypot(errors, error)
    if precision is not None:
        assert np.max(errors) < precision, f"too noisy to tell: errors up to {np.max(errors):.3g}"
    means = draws.mean(axis=(0, 1))
    strays = np.abs(means - expected) - SIGMAS * errors > 1e-10
    assert np.isfinite(means).all() and not strays.any(), (
        f"means {means[strays]} differ from {np.broadcast_to(expected, means.shape)[strays]} "
        f"by more than {SIGMAS} standard errors of {errors[strays]}"
    )
