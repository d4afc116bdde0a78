"""Tables 1 to 4 of Pauger and Wagner, with `SpikeSlab` and beside `Fusion`."""

import functools

import numpy as np

import fusionjax as fj
from benchmarks._common import arguments, group_labels, ignore_warnings, mean_and_error, print_table
from benchmarks._designs import PAUGER, pair_rates

TERMS = list(PAUGER.effects)
LEVELS = PAUGER.levels(np.random.default_rng(0), 500)  # the paper fixes the design
NEW = PAUGER.simulate(np.random.default_rng(1), 500)


def dataset(seed):
    return PAUGER.respond(np.random.default_rng([2, seed]), LEVELS)


@functools.cache
def selections(prior, count):
    """For each data set, the groups of each term."""
    published = isinstance(prior, fj.SpikeSlab)
    run = {"draws": 900, "warmup": 300} if published else {"draws": 250, "warmup": 50}
    found = []
    for seed in range(count):
        fit = fj.fit(PAUGER.formula, dataset(seed), prior=prior, chains=2, seed=seed, **run)
        found.append({t: group_labels(fit, t, "threshold" if published else "vi") for t in TERMS})
    return found


def rates(prior, count, term):
    truth, ordinal = PAUGER.truth(term), term in PAUGER.ordinal
    return 100 * np.array([pair_rates(truth, s[term], ordinal) for s in selections(prior, count)])


def errors(groups, seed):
    """The least-squares fit of a grouping, which is its posterior mean under flat priors: the
    mean squared error of each term's contrasts, and of predictions."""

    def matrix(data):
        dummies = [np.eye(groups[t].max() + 1)[groups[t][data[t]]] for t in TERMS]
        return np.column_stack([np.ones(len(data["y"])), *dummies])

    data = dataset(seed)
    estimate = np.linalg.lstsq(matrix(data), data["y"])[0]
    parts = np.split(estimate[1:], np.cumsum([groups[t].max() + 1 for t in TERMS]))
    effects = [part[groups[t]] - part[groups[t][0]] for t, part in zip(TERMS, parts, strict=False)]
    squares = [
        np.mean((e - PAUGER.effects[t])[1:] ** 2) for t, e in zip(TERMS, effects, strict=True)
    ]
    return [*squares, np.mean((NEW["y"] - matrix(NEW) @ estimate) ** 2)]


def long_chains(count):
    """Covariate 5's FNR under the paper's one chain of 15,000 sweeps, which has longer to fuse."""
    for prior in (fj.SpikeSlab(r=2e4, G0=200), fj.SpikeSlab(r=2e3, G0=20)):
        run = {"prior": prior, "chains": 1, "warmup": 5000, "draws": 500, "thin": 20}
        fits = (fj.fit(PAUGER.formula, dataset(seed), seed=seed, **run) for seed in range(count))
        found = [
            pair_rates(PAUGER.truth("v5"), group_labels(f, "v5", "threshold"))[0] for f in fits
        ]
        yield f"{prior.r:g}", f"{prior.G0:g}", mean_and_error(100 * (1 - np.array(found)), 1)


def main(count):
    priors = {"SpikeSlab": fj.SpikeSlab(r=2e4, G0=20), "Fusion": fj.Fusion()}
    print_table(
        "Tables 1 and 2",
        ["Covariate", "Prior", "TPR", "TNR", "PPV", "NPV"],
        (
            [term[1], name, *(mean_and_error(r, 1) for r in rates(prior, count, term).T)]
            for term in TERMS
            for name, prior in priors.items()
        ),
    )
    models = {name: selections(prior, count) for name, prior in priors.items()}
    models["Full"] = [{t: np.arange(len(PAUGER.effects[t])) for t in TERMS}] * count
    models["True"] = [{t: PAUGER.truth(t) for t in TERMS}] * count
    print_table(
        "Mean squared errors of the refitted models (Figures 1 and 2)",
        ["Model", *TERMS, "Prediction"],
        (
            [name, *(f"{e:.4f}" for e in np.mean(list(map(errors, found, range(count))), axis=0))]
            for name, found in models.items()
        ),
    )
    for title, settings in (
        ("Table 3: FNR, FPR by G0", {G0: fj.SpikeSlab(r=2e4, G0=G0) for G0 in (0.2, 2, 20, 200)}),
        ("Table 4: FNR, FPR by r", {r: fj.SpikeSlab(r=r, G0=20) for r in (2e2, 2e3, 2e4, 2e5)}),
    ):
        print_table(
            title,
            ["Covariate", *(f"{value:g}" for value in settings)],
            (
                [
                    term[1],
                    *(
                        ", ".join(
                            mean_and_error(100 - r, 1) for r in rates(prior, count, term).T[:2]
                        )
                        for prior in settings.values()
                    ),
                ]
                for term in TERMS
            ),
        )
    print_table(
        f"Long chains, {count // 5} data sets",
        ["r", "G0", "FNR of covariate 5"],
        long_chains(count // 5),
    )


if __name__ == "__main__":
    ignore_warnings()
    main(arguments(__doc__, datasets=100).parse_args().datasets)
