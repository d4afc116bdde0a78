"""García-Donato and Paulo (2021): Experiments 1 and 2, and their own rows of Tables 2 and 3.

Each cell gives our result, and the published one in brackets.
"""

import itertools
from collections.abc import Iterator

import numpy as np

import fusionjax as fj
from benchmarks._common import (
    arguments,
    draw_levels,
    group_labels,
    ignore_warnings,
    print_table,
    same_grouping,
)

#: Spurious factors above ½ in 10 data sets, at 5, 15 and 27 factors (Figure 1).
EXPERIMENT_1 = {"CC": (2, 7, 15), "SBC": (1, 0, 0), "SBSB": (2, 0, 1)}
#: The four inclusion probabilities in one data set, by effect, prior and levels (Table 1).
EXPERIMENT_2 = {
    (1.0, "SBSB", 5): (1.00, 0.04, 0.08, 0.04),
    (1.0, "SBSB", 15): (1.00, 0.15, 0.18, 0.13),
    (1.0, "SBC", 5): (1.00, 0.03, 0.07, 0.02),
    (1.0, "SBC", 15): (1.00, 0.00, 0.00, 0.00),
    (0.9, "SBSB", 5): (0.86, 0.05, 0.09, 0.04),
    (0.9, "SBSB", 15): (0.98, 0.17, 0.20, 0.15),
    (0.9, "SBC", 5): (0.87, 0.03, 0.07, 0.02),
    (0.9, "SBC", 15): (0.64, 0.00, 0.01, 0.00),
}
SCENARIOS = {
    1: ((0, 0, 1, 1, 1, 1, -2, -2), (0,) * 8, (0, 0, 2, 2), (0,) * 4),
    2: ((0, 0, 0, 0, 0, 0, 0, -2), (0,) * 8, (0, 0, 0, 2), (0,) * 4),
}
SHARES = {
    "unbalanced": {8: (0.1, 0.1, 0.2, 0.05, 0.2, 0.1, 0.2, 0.05), 4: (0.1, 0.4, 0.2, 0.3)},
    "balanced": {8: (1 / 8,) * 8, 4: (1 / 4,) * 4},
}
SETTINGS = list(itertools.product(SHARES, SCENARIOS, (500, 250, 150)))
METHODS = {"D": "robust", "BIC": "bic", "AIC": "aic"}
#: Percentages in the order of `SETTINGS`, a line for each design and scenario.
TABLE_2 = {
    "DIP": """100 100 100 99  100 100 100 96  100 99 100 94
        100 99 100 96  99 96 100 94  90 94 100 92
        100 100 100 100  100 99 100 97  100 99 100 92
        100 99 100 98  100 96 100 94  100 93 100 92""",
    "DHPM": """100 100 100 99  100 100 100 99  100 100 100 99
        100 100 100 99  99 100 100 99  83 99 100 99
        100 100 100 100  100 99 100 100  100 99 100 98
        100 100 100 100  100 99 100 99  100 99 100 100""",
    "BICIP": """100 100 100 99  100 100 100 98  100 99 100 98
        100 100 100 98  99 98 100 96  89 96 100 96
        100 100 100 100  100 99 100 99  100 99 100 97
        100 100 100 98  100 97 100 96  100 96 100 93""",
    "BICHPM": """100 100 100 100  100 100 100 99  100 99 100 99
        100 100 100 99  99 100 100 99  83 100 100 99
        100 100 100 100  100 99 100 100  100 99 100 98
        100 100 100 100  100 99 100 99  100 99 100 100""",
    "AICIP": """100 69 100 40  100 65 100 36  100 60 100 30
        100 68 100 41  100 67 100 41  98 63 100 42
        100 68 100 41  100 67 100 40  100 59 100 36
        100 64 100 42  100 61 100 39  100 60 100 34""",
    "AICHPM": """100 98 100 94  100 96 100 91  100 94 100 91
        100 98 100 94  99 96 100 94  92 95 100 94
        100 96 100 94  100 97 100 93  100 94 100 90
        100 98 100 95  100 96 100 92  100 95 100 92""",
}
#: Likewise, a line for each design.
TABLE_3 = {
    "DHPM": """89 96  37 94  8 93  98 95  95 97  79 94
        92 93  53 95  17 94  98 97  97 96  91 93""",
    "BICHPM": """91 96  41 94  9 93  98 96  95 97  80 95
        92 94  58 95  20 94  98 97  97 97  92 94""",
    "AICHPM": """55 96  9 95  0 93  80 90  79 92  66 89
        81 94  14 96  3 93  82 89  79 91  72 88""",
}


def select(rng, codes, effects, *choices: str, draws: int = 500) -> fj.Fit:
    """Fit a response with these effects. The same generator state gives the same response."""
    frame = {f"f{j}": own for j, own in enumerate(codes)}
    formula = "y ~ " + " + ".join(f"C({name})" for name in frame)
    mean = 1 + sum(np.array(effect)[own] for effect, own in zip(effects, codes, strict=False))
    frame["y"] = rng.normal(mean)
    prior = fj.FactorSelection(*choices)
    return fj.fit(formula, frame, prior=prior, chains=2, draws=draws, warmup=100, extend=1, cores=1)


def beside(ours, published, decimals: int = 2) -> str:
    own, theirs = (" ".join(f"{v:.{decimals}f}" for v in row) for row in (ours, published))
    return f"{own} ({theirs})"


def experiment_1(repeats: int) -> Iterator[list[str]]:
    effects = (-1.08, -0.84, -0.74, 0.63), (-0.51, 0.41, 0.18, 0.07)
    for prior, published in EXPERIMENT_1.items():
        found, spurious = [], []
        for factors in (5, 15, 27):
            above = []
            for seed in range(repeats):
                rng = np.random.default_rng([1, factors, seed])
                fit = select(rng, rng.choice(4, (factors, 300)), effects, "robust", prior)
                above.append(fit.inclusion_probabilities().to_numpy() > 0.5)
            found.append(np.mean(above, axis=0)[:2].mean())
            spurious.append(10 * np.mean(above, axis=0)[2:].sum())
        yield [prior, " ".join(f"{share:.2f}" for share in found), beside(spurious, published, 0)]


def experiment_2(repeats: int) -> Iterator[list[object]]:
    for (effect, prior, levels), published in EXPERIMENT_2.items():
        results = []
        for seed in range(repeats):
            rng = np.random.default_rng([2, levels, seed])
            codes = rng.choice(levels, (4, 300))
            codes[0] = np.append(np.zeros(30), 1 + rng.choice(levels - 1, 270))
            fit = select(rng, codes, [effect * np.eye(levels)[0]], "robust", prior, draws=2000)
            results.append(fit.inclusion_probabilities().to_numpy())
        active, spurious = np.hsplit(np.array(results), [1])
        yield [
            effect, prior, levels,
            beside([np.median(active)], published[:1]), f"{active.min():.2f}",
            beside([np.median(spurious)], published[1:]),
        ]  # fmt: skip


def study(setting: int, bayes_factor: str, datasets: int) -> np.ndarray:
    """The shares of right answers: four by inclusion, four by the best model, two groupings."""
    design, scenario, rows = SETTINGS[setting]
    effects, results = SCENARIOS[scenario], []
    for seed in range(datasets):
        rng = np.random.default_rng([3, setting, seed])
        codes = [draw_levels(rng, SHARES[design][len(effect)], rows) for effect in effects]
        fit, active = select(rng, codes, effects, bayes_factor), np.array([True, False] * 2)
        grouped = [
            same_grouping(group_labels(fit, f"f{j}", "interval"), np.array(effects[j]))
            for j in (0, 2)
        ]
        by_inclusion = (fit.inclusion_probabilities() > 0.5) == active
        by_best = np.isin(fit.terms, fit.models(1).terms[0]) == active
        results.append([*by_inclusion, *by_best, *grouped])
    return np.mean(results, axis=0)


def print_comparison(title: str, ours: dict[str, np.ndarray], table: dict[str, str]) -> None:
    published = {k: np.array(v.split(), float).reshape(len(SETTINGS), -1) for k, v in table.items()}
    rows = [
        [
            ", ".join(map(str, setting)),
            *(beside(100 * ours[k][i], published[k][i], 0) for k in table),
        ]
        for i, setting in enumerate(SETTINGS)
    ]
    rows.append(["mean", *(beside(100 * ours[k].mean(0), published[k].mean(0), 1) for k in table)])
    print_table(title, ["design, scenario, rows", *table], rows)


def main() -> None:
    parser = arguments(__doc__, datasets=500)
    parser.add_argument("--repeats", type=int, default=10, help="data sets for the experiments")
    parser.add_argument(
        "--only", choices=["1", "2", "tables"], help="one experiment, or the tables"
    )
    options = parser.parse_args()
    ignore_warnings()
    if options.only in (None, "1"):
        title = f"Experiment 1 at 5, 15 and 27 factors, {options.repeats} data sets each"
        header = ["prior", "active factors found", "spurious factors found in 10 data sets"]
        print_table(title, header, experiment_1(options.repeats))
    if options.only in (None, "2"):
        title = f"Experiment 2, inclusion probabilities in {options.repeats} data sets"
        header = ["effect", "prior", "levels", "active, median", "least", "spurious, median"]
        print_table(title, header, experiment_2(options.repeats))
    if options.only in (None, "tables"):
        selection, grouping = {}, {}
        for label, name in METHODS.items():
            shares = np.array([study(i, name, options.datasets) for i in range(len(SETTINGS))])
            selection |= {f"{label}IP": shares[:, :4], f"{label}HPM": shares[:, 4:8]}
            grouping[f"{label}HPM"] = shares[:, 8:]
        sets = f"percent of {options.datasets} data sets"
        print_comparison(
            f"Table 2: each of four factors judged rightly, {sets}", selection, TABLE_2
        )
        print_comparison(f"Table 3: factors 1 and 3 grouped rightly, {sets}", grouping, TABLE_3)


if __name__ == "__main__":
    main()
