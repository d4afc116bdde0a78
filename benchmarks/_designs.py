"""The papers' simulated designs, and their measures of a grouping."""

from dataclasses import dataclass

import numpy as np

from benchmarks._common import draw_levels

EIGHT = (0.1, 0.1, 0.2, 0.05, 0.2, 0.1, 0.2, 0.05)
FOUR = (0.1, 0.4, 0.2, 0.3)


@dataclass(frozen=True)
class Factors:
    """A Gaussian regression on independent factors, each with its effects and level shares."""

    effects: dict[str, tuple[float, ...]]
    shares: dict[str, tuple[float, ...]]
    ordinal: tuple[str, ...] = ()
    intercept: float = 1.0
    sigma: float = 1.0

    @property
    def formula(self) -> str:
        terms = (f"{'ordinal' if name in self.ordinal else 'C'}({name})" for name in self.effects)
        return "y ~ " + " + ".join(terms)

    def levels(self, rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
        return {name: draw_levels(rng, shares, rows) for name, shares in self.shares.items()}

    def mean(self, levels: dict[str, np.ndarray]) -> np.ndarray:
        return self.intercept + sum(np.take(e, levels[name]) for name, e in self.effects.items())

    def respond(self, rng: np.random.Generator, levels: dict[str, np.ndarray]) -> dict:
        mean = self.mean(levels)
        return levels | {"y": rng.normal(mean, self.sigma)}

    def simulate(self, rng: np.random.Generator, rows: int) -> dict:
        return self.respond(rng, self.levels(rng, rows))

    def truth(self, name: str) -> np.ndarray:
        return np.unique(self.effects[name], return_inverse=True)[1]


def _by_size(effects: list[tuple[float, ...]], ordinal: tuple[int, ...]) -> Factors:
    named = {f"v{i}": values for i, values in enumerate(effects, 1)}
    shares = {name: EIGHT if len(values) == 8 else FOUR for name, values in named.items()}
    return Factors(named, shares, tuple(f"v{i}" for i in ordinal))


_NONE8, _NONE4 = (0,) * 8, (0,) * 4
PAUGER = _by_size(
    [
        (0, 0, 1, 1, 2, 2, 4, 4), _NONE8, (0, 0, -2, -2), _NONE4,
        (0, 0, 1, 1, 1, 1, -2, -2), _NONE8, (0, 0, 2, 2), _NONE4,
    ],
    ordinal=(1, 2, 3, 4),
)  # fmt: skip
GARCIA_FIRST = _by_size([(0, 0, 1, 1, 1, 1, -2, -2), _NONE8, (0, 0, 2, 2), _NONE4], (3, 4))
GARCIA_SECOND = _by_size([(0,) * 7 + (-2,), _NONE8, (0, 0, 0, 2), _NONE4], (3, 4))
MALSINER = Factors(
    {
        "v1": (0, 0, 0, 0, 0.5, 0.5, 0.5, 1, 1, 1),
        "v2": (0,) * 9 + (1,),
        "v3": (0,) * 10,
        "v4": tuple(np.arange(100) * 6 // 100 / 2),
    },
    {"v1": (0.1,) * 10, "v2": (0.1,) * 10, "v3": (0.1,) * 10, "v4": (0.01,) * 100},
    intercept=0,
    sigma=0.5**0.5,
)


def pair_rates(truth: np.ndarray, found: np.ndarray, ordinal: bool = False) -> np.ndarray:
    """TPR, TNR, PPV and NPV, where a positive is a pair that differs. NaN where undefined."""
    size = len(truth)
    first, second = (
        (np.arange(size - 1), np.arange(1, size)) if ordinal else np.triu_indices(size, 1)
    )
    real, called = truth[first] != truth[second], found[first] != found[second]
    hits, rejections = (real & called).sum(), (~real & ~called).sum()
    totals = np.array([real.sum(), (~real).sum(), called.sum() * real.any(), (~called).sum()])
    return np.array([hits, rejections, hits, rejections]) / np.where(totals > 0, totals, np.nan)


def misplaced(truth: np.ndarray, found: np.ndarray) -> float:
    """The share of levels in the wrong group, under the best matching of groups."""
    from scipy.optimize import linear_sum_assignment

    table = np.zeros((truth.max() + 1, found.max() + 1))
    np.add.at(table, (truth, found), 1)
    return 1 - table[linear_sum_assignment(table, maximize=True)].sum() / len(truth)


FIRST_BETA = np.repeat([1.0, 0, 1, 0], 5)
SECOND_BETA = np.repeat([-1.0, 2, 1, 0], 5)
WIDE_BETA = np.repeat([1, -1, 0, 1.5, 0], [20, 20, 170, 20, 170])


def logistic_block(
    rng: np.random.Generator, beta: np.ndarray, covariance: np.ndarray, rows: int
) -> dict:
    """Kakikawa and Kawano's equation (21)."""
    features = rng.standard_normal((rows, len(beta))) @ np.linalg.cholesky(covariance).T
    return {"X": features, "y": (rng.logistic(size=rows) < features @ beta).astype(int)}
