"""How often `Fusion` recovers the true groups, on the simulated designs of three papers."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

import fusionjax as fj
from benchmarks import _designs
from benchmarks._common import (
    arguments,
    group_labels,
    ignore_warnings,
    mean_and_error,
    print_table,
    same_grouping,
)

RUN = {"chains": 2, "draws": 250, "warmup": 50}


def groupings(design, rows, count, terms):
    """For each data set, the groups found for each of the terms."""
    for seed in range(count):
        data = design.simulate(np.random.default_rng([rows, seed]), rows)
        fit = fj.fit(design.formula, data, seed=seed, **RUN)
        yield [group_labels(fit, term) for term in terms]


def rows(count):
    for name, design, size in (
        *(("first", _designs.GARCIA_FIRST, size) for size in (500, 250, 150)),
        ("second", _designs.GARCIA_SECOND, 150),
    ):
        found = groupings(design, size, count, ["v1"])
        exact = [same_grouping(labels, design.truth("v1")) for (labels,) in found]
        yield f"García-Donato, {name} scenario, n = {size}: exactly right", mean_and_error(exact, 3)
    design = _designs.PAUGER
    found = np.array(list(groupings(design, 500, count // 2, ["v5", "v1"])))
    for index, term in enumerate(("v5", "v1")):
        truth, ordinal = design.truth(term), term in design.ordinal
        rates = 100 * np.array([_designs.pair_rates(truth, f, ordinal) for f in found[:, index]])
        yield (
            f"Pauger, covariate {term[1]}: TPR, TNR",
            ", ".join(mean_and_error(r, 1) for r in rates.T[:2]),
        )
    design = _designs.MALSINER
    found = list(groupings(design, 4000, count // 4, ["v3", "v4"]))
    for index, term in enumerate(("v3", "v4")):
        scores = [adjusted_rand_score(design.truth(term), labels[index]) for labels in found]
        yield f"Malsiner-Walli, variable {term[1]}: adjusted Rand index", mean_and_error(scores, 3)


if __name__ == "__main__":
    ignore_warnings()
    count = arguments(__doc__, datasets=400).parse_args().datasets
    print_table(
        f"Fusion on {count}, {count // 2} and {count // 4} data sets",
        ["Study", "Fusion"],
        rows(count),
    )
