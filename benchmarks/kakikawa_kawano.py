"""Tables 1 to 5 of Kakikawa and Kawano, and with --data the wafer and ECG series."""

from pathlib import Path

import numpy as np
import pandas as pd

import fusionjax as fj
from benchmarks._common import arguments, group_labels, ignore_warnings, mean_and_error, print_table
from benchmarks._designs import FIRST_BETA, SECOND_BETA, WIDE_BETA, logistic_block

PRIORS = {"LBFL": fj.FusedLasso(), "LBFH": fj.FusedHorseshoe()}
MEASURES = ["MSE", "EL", "PV", "PZV", "AV", "PF", "PNF", "AF"]


def covariance(case, beta):
    distance = np.abs(np.subtract.outer(*[np.arange(len(beta))] * 2))
    near = (beta[:, None] == beta) & (distance <= 4)
    off = {"1, ρ = 0": 0, "1, ρ = 0.5": 0.5, "2": 0.5 * near, "3": 0.5**distance * near, "4": 0}
    return np.where(distance == 0, 1.0, off[case])


def measures(case, beta, prior, seed):
    rng, rows = np.random.default_rng(seed), 300 if case == "4" else 500
    data, test = (logistic_block(rng, beta, covariance(case, beta), n) for n in (rows, 20_000))
    run = {"draws": 900, "warmup": 300} if case == "4" else {"draws": 500, "warmup": 150}
    fit = fj.fit("y ~ X", data, family="bernoulli", prior=prior, chains=2, seed=seed, **run)
    intercept, *slopes = fit.summary()["mean"]
    predictor = intercept + test["X"] @ slopes
    loss = np.mean(np.logaddexp(0, predictor) - test["y"] * predictor)
    result = [intercept**2 + np.sum((slopes - beta) ** 2), rows * loss]
    chosen = np.isin(np.arange(len(beta)), fit.selected("X"))
    for real, called in (
        (beta != 0, chosen),
        (np.diff(beta) != 0, np.diff(group_labels(fit, "X")) != 0),
    ):
        result += [called[real].mean(), 1 - called[~real].mean(), (real == called).mean()]
    return result


def simulations(count, wide_count):
    cases = [(c, b) for c in ("1, ρ = 0", "1, ρ = 0.5", "2", "3") for b in ("β1", "β2")]
    betas = {"β1": FIRST_BETA, "β2": SECOND_BETA, "": WIDE_BETA}
    for case, beta in [*cases, ("4", "")]:
        for name, prior in PRIORS.items():
            seeds = range(wide_count if case == "4" else count)
            if values := [measures(case, betas[beta], prior, seed) for seed in seeds]:
                first, second, *rest = np.transpose(values)
                means = (f"{np.mean(column):.3f}" for column in rest)
                yield case, beta, name, mean_and_error(first), mean_and_error(second, 1), *means


def scores(train, test, prior):
    """Probabilities of the abnormal class, from a prior or else cross-validated L1 regression."""
    if prior is None:
        from sklearn.linear_model import LogisticRegression
        from sklearn.model_selection import GridSearchCV

        lasso = LogisticRegression(l1_ratio=1, solver="liblinear", random_state=0, tol=1e-3)
        search = GridSearchCV(lasso, {"C": np.logspace(-2, 1.5, 8)}, scoring="neg_log_loss")
        search.fit(train.iloc[:, 1:], train["label"] == -1)
        return search.predict_proba(test.iloc[:, 1:])[:, 1]
    formula = f"label ~ span(t1, {train.columns[-1]})"
    run = {"chains": 2, "draws": 900, "warmup": 300}
    return fj.fit(formula, train, family=fj.Bernoulli(event=-1), prior=prior, **run).predict(test)


def series(folder):
    from sklearn.metrics import average_precision_score, roc_auc_score
    from sklearn.model_selection import StratifiedKFold

    wafer = pd.read_csv(folder / "wafer_train.csv.gz")
    folds = StratifiedKFold(5, shuffle=True, random_state=0).split(wafer, wafer["label"])
    splits = {
        "wafer, 5 folds": [(wafer.iloc[train], wafer.iloc[test]) for train, test in folds],
        "ecg200, test set": [
            [pd.read_csv(folder / f"ecg200_{p}.csv.gz") for p in ("train", "test")]
        ],
    }
    for name, pairs in splits.items():
        for method, prior in (PRIORS | {"L1 logistic": None}).items():
            found = [(test["label"] == -1, scores(train, test, prior)) for train, test in pairs]
            areas = [[area(*f) for f in found] for area in (roc_auc_score, average_precision_score)]
            yield (
                name,
                method,
                *(mean_and_error(a, 3) if len(a) > 1 else f"{a[0]:.3f}" for a in areas),
            )


if __name__ == "__main__":
    ignore_warnings()
    parser = arguments(__doc__, datasets=100)
    parser.add_argument("--wide-datasets", type=int, default=100, help="data sets for Case 4")
    parser.add_argument("--data", type=Path, help="the folder of the wafer and ecg200 files")
    options = parser.parse_args()
    rows = simulations(options.datasets, options.wide_datasets)
    print_table("Tables 1 to 5", ["Case", "β", "Method", *MEASURES], rows)
    if options.data:
        print_table("Real series", ["Data", "Method", "AUC", "PR-AUC"], series(options.data))
