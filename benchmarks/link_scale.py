"""`Fusion`'s prior scale b on the logit and log links, by recovery of groups and by prediction."""

from dataclasses import dataclass

import numpy as np

import fusionjax as fj
from benchmarks._common import arguments, group_labels, ignore_warnings, print_table, same_grouping
from benchmarks._designs import GARCIA_FIRST

RUN = {"chains": 2, "draws": 200, "warmup": 100}
SCALES = (0.25, 1.0, 4.0, 16.0)


@dataclass(frozen=True)
class Scaled(fj.Prior):
    b: float

    def kernel(self, term):
        kernel = fj.Fusion().kernel(term)
        return kernel.replace(slab=kernel.slab.replace(variance=self.b))


def trial(family, seed):
    """Whether the first factor is grouped rightly, and the error of the predicted means. The
    effects are a third to all of the design's on the logit scale, and half that for counts."""
    rng = np.random.default_rng(seed)
    levels, strength = GARCIA_FIRST.levels(rng, 1000), rng.uniform(1 / 3, 1)
    eta = (GARCIA_FIRST.mean(levels) - 2) * strength
    mean = 1 / (1 + np.exp(-eta)) if family == "bernoulli" else np.exp(eta / 2 - 0.5)
    data = levels | {"y": rng.binomial(1, mean) if family == "bernoulli" else rng.poisson(mean)}
    for b in SCALES:
        fit = fj.fit(GARCIA_FIRST.formula, data, family=family, prior=Scaled(b), seed=seed, **RUN)
        right = same_grouping(group_labels(fit, "v1"), GARCIA_FIRST.truth("v1"))
        yield right, np.mean((fit.predict() - mean) ** 2)


def rows(count):
    for family in ("bernoulli", "poisson"):
        right, error = np.mean([list(trial(family, seed)) for seed in range(count)], axis=0).T
        yield (
            family,
            *(f"{r:.2f}; {e:.3f}" for r, e in zip(right, error / error.min(), strict=True)),
        )


if __name__ == "__main__":
    ignore_warnings()
    count = arguments(__doc__, datasets=40).parse_args().datasets
    title = "Share grouped exactly right; squared error of predictions, relative to the best"
    print_table(title, ["Family", *(f"b = {b:g}" for b in SCALES)], rows(count))
