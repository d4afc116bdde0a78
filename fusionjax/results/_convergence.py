"""R-hat and effective sample sizes for many quantities at once.

These are the rank-normalised estimates of Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021). ArviZ has them too, and the tests hold ours to it, but every fit needs a verdict and
ArviZ takes seconds to import. Arrays here have the shape (quantity, chain, draw).
"""

import numpy as np
from scipy import fft, special

_SUPERCHAINS = 4


def measure(draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat, bulk and tail ESS. A constant has an R-hat of 1 and the ESS of independent draws."""
    count, chains, length = draws.shape
    if length < 4:
        unknown, least = np.full(count, np.nan), np.full(count, float(chains))
        return {"r_hat": unknown, "ess_bulk": least, "ess_tail": least}
    halves = _split(draws)
    scores = normal_scores(halves)
    folded = normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    tails = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return {
        "r_hat": np.maximum(_r_hat(scores), _r_hat(folded)),
        "ess_bulk": effective_size(scores),
        "ess_tail": np.minimum(*(effective_size((halves <= q).astype(float)) for q in tails)),
    }


def nested_r_hat(draws: np.ndarray) -> np.ndarray:
    """R-hat for many short chains (Margossian et al., 2025), on ranks.

    Chains whose numbers are equal modulo 4 start alike, and form a superchain. Each is split in
    time, as for R-hat, since all chains can still be drifting from what their starts share.
    """
    count, chains, length = len(draws), draws.shape[1], draws.shape[2] // 2
    if not length:
        return np.full(count, np.nan)
    used = normal_scores(_split(draws[:, : chains - chains % _SUPERCHAINS]))
    halves = used.reshape(count, 2, -1, _SUPERCHAINS, length)
    nested = np.concatenate([halves[:, 0], halves[:, 1]], axis=2)
    means = nested.mean(3)
    within = means.var(1, ddof=1) + (nested.var(3, ddof=1).mean(1) if length > 1 else 0)
    return np.sqrt(1 + _ratio(means.mean(1).var(1, ddof=1), within.mean(1), 0))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each draw's normal quantile by its rank in all chains, with ties given their mean rank."""
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], flat.argsort(axis=1)
    changes = np.diff(np.take_along_axis(flat, order, 1), axis=1) != 0
    places = np.arange(size, dtype=np.int32)
    first = np.maximum.accumulate(np.pad(changes, ((0, 0), (1, 0))) * places, axis=1)
    from_end = np.maximum.accumulate(np.pad(changes[:, ::-1], ((0, 0), (1, 0))) * places, axis=1)
    table = special.ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + size - 1 - from_end[:, ::-1]], 1)
    return scores.reshape(draws.shape)


def _ratio(top: np.ndarray, bottom: np.ndarray, constant: float) -> np.ndarray:
    """A ratio of variances: infinite for chains stuck apart, and `constant` if nothing varies."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(bottom > 1e-20, top / bottom, np.where(top > 1e-20, np.inf, constant))


def _r_hat(draws: np.ndarray) -> np.ndarray:
    between, within = draws.mean(2).var(1, ddof=1), draws.var(2, ddof=1).mean(1)
    length = draws.shape[2]
    return np.sqrt((length - 1) / length + _ratio(between, within, 1 / length))


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of the mean, by Geyer's initial monotone sequence."""
    _, chains, length = draws.shape
    means, padded = draws.mean(2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + (means.var(1, ddof=1) if chains > 1 else 0)
    varies = total[:, 0] > 1e-20
    correlation = 1 - (within - covariance) / np.where(varies[:, None], total, 1)
    correlation[:, 0] = 1
    pairs = correlation[:, : length - 1 : 2] + correlation[:, 1::2]
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(1) - 1
    size = chains * length
    return np.where(varies, size / np.maximum(time, 1 / np.log10(max(size, 10))), size)
