"""Tables 1, 3 and 4 of Malsiner-Walli, Pauger and Wagner, with `Mixture` and beside `Fusion`."""

import functools
from collections import Counter

import numpy as np
from sklearn.metrics import adjusted_rand_score

import fusionjax as fj
from benchmarks._common import arguments, group_labels, ignore_warnings, print_table
from benchmarks._designs import MALSINER, misplaced, pair_rates

TERMS = list(MALSINER.effects)
MEASURES = ["groups", "AR", "err", "FPR", "FNR"]
RUN = {"chains": 2, "draws": 150, "warmup": 50}


def dataset(seed):
    return MALSINER.simulate(np.random.default_rng(seed), 4000)


def criteria(data, groups):
    """BICmcmc and DIC of a grouping's refit under flat priors, from 3,000 exact draws.

    `Fit.refit` gives the same. This closed form spares the study 2,500 runs."""
    dummies = [np.eye(groups[t].max() + 1)[groups[t][data[t]]][:, 1:] for t in TERMS]
    matrix, rows = np.column_stack([np.ones(len(data["y"])), *dummies]), len(data["y"])
    free, score = matrix.shape[1], matrix.T @ data["y"]
    squares = data["y"] @ data["y"] - score @ np.linalg.solve(matrix.T @ matrix, score)
    rng = np.random.default_rng(0)
    variance = squares / rng.chisquare(rows - free, 3000)

    def deviance(variance):
        return rows * np.log(2 * np.pi * variance) + squares / variance

    draws = deviance(variance) + rng.chisquare(free, 3000)
    return draws.min() + (free + 1) * np.log(rows), 2 * draws.mean() - deviance(variance.mean())


def measures(term, found):
    truth = MALSINER.truth(term)
    tpr, tnr, _, _ = pair_rates(truth, found)
    return [
        found.max() + 1,
        adjusted_rand_score(truth, found),
        misplaced(truth, found),
        1 - tnr,
        1 - tpr,
    ]


@functools.cache
def study(prior, count):
    """Means over the data sets, by method and then by term or "criteria"."""
    methods = ("mode", "pam") if isinstance(prior, fj.Mixture) else ("vi",)
    results = {method: {key: [] for key in (*TERMS, "criteria")} for method in methods}
    shares = {term: [] for term in TERMS}
    for seed in range(count):
        data = dataset(seed)
        fit = fj.fit(MALSINER.formula, data, prior=prior, seed=seed, **RUN)
        for term in TERMS:
            labels = fit.idata["latent"][f"{term}_labels"].to_numpy()
            counts = Counter(map(bytes, labels.reshape(-1, labels.shape[-1])))
            shares[term].append(max(counts.values()) / counts.total())
        for method in methods:
            groups = {term: group_labels(fit, term, method) for term in TERMS}
            results[method]["criteria"].append(criteria(data, groups))
            for term in TERMS:
                results[method][term].append(measures(term, groups[term]))
    means = {m: {key: np.mean(v, axis=0) for key, v in r.items()} for m, r in results.items()}
    return means, {term: np.mean(values) for term, values in shares.items()}


def cells(prior, count, term):
    means, shares = study(prior, count)
    columns = np.transpose([by_term[term] for by_term in means.values()])
    return [f"{shares[term]:.3f}", *(" / ".join(f"{v:.2f}" for v in column) for column in columns)]


def main(count):
    header = ["share of the mode", *(f"{name} (mode / pam)" for name in MEASURES)]
    named = {"Mixture(nu=1e3)": fj.Mixture(nu=1e3), "Fusion": fj.Fusion()}
    rows = ([t[1], name, *cells(prior, count, t)] for name, prior in named.items() for t in TERMS)
    print_table("Table 1", ["Variable", "Prior", *header], rows)
    grid = {
        f"{'random' if random else 'fixed'}, 1e{power}": fj.Mixture(nu=10.0**power, random=random)
        for random in (False, True)
        for power in range(1, 7)
    }
    print_table(
        "Table 3", ["ψ, ν", *header], ([k, *cells(p, count, "v4")] for k, p in grid.items())
    )
    rows = []
    for name, prior in (grid | {"Fusion": fj.Fusion()}).items():
        values = np.transpose([by_term["criteria"] for by_term in study(prior, count)[0].values()])
        rows.append([name, *(" / ".join(f"{v:.0f}" for v in column) for column in values)])
    full = {term: np.arange(len(MALSINER.effects[term])) for term in TERMS}
    for name, groups in (("True", {term: MALSINER.truth(term) for term in TERMS}), ("Full", full)):
        values = np.mean([criteria(dataset(seed), groups) for seed in range(count)], axis=0)
        rows.append([name, *(f"{v:.0f}" for v in values)])
    print_table("Table 4", ["Model", "BICmcmc (mode / pam)", "DIC (mode / pam)"], rows)


if __name__ == "__main__":
    ignore_warnings()
    main(arguments(__doc__, datasets=100).parse_args().datasets)
