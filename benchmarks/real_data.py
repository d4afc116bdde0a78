"""Convergence at default settings on real data, and test error beside cross-validated ridge."""

import time
import warnings

import numpy as np
import pandas as pd

import fusionjax as fj
from benchmarks._common import arguments, print_table

MUNICH = (
    "rentm ~ C(area) + ordinal(rooms) + size + year + good + best + warm + central + tiles"
    " + bathextra + kitchen"
)
EPA = "hwy ~ make + class + trans + drive + fuel + ordinal(year) + ordinal(cyl) + displ"
ADULT = (
    "income ~ age + workclass + ordinal(education_num) + marital_status + occupation"
    " + relationship + race + sex + capital_gain + capital_loss + hours_per_week + native_country"
)
CLAIMS = "numclaims ~ veh_body + area + gender + ordinal(veh_age) + ordinal(agecat)"


def split(frame):
    held = np.random.default_rng(0).random(len(frame)) < 0.25
    return frame[~held], frame[held]


def timed(formula, data, **options):
    started = time.perf_counter()
    fit = fj.fit(formula, data, **options)
    seconds, table = time.perf_counter() - started, fit.diagnostics().query("kind != 'partition'")
    return fit, [
        f"{table.r_hat.max():.3f}",
        f"{table.ess_bulk.min():.0f}",
        fit.thin,
        f"{seconds:.0f}",
    ]


def ridge(fit, formula, train, test, response, binary):
    """Predictions from dummies and standardised numbers, with the penalty cross-validated."""
    from sklearn import compose, linear_model, pipeline, preprocessing

    factors = [t for t in fit.terms if len(fit.effects(t)) > 1]
    columns = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(handle_unknown="ignore", sparse_output=False), factors),
        (preprocessing.StandardScaler(), [t for t in fit.terms if t not in factors]),
    )
    if binary:
        model = linear_model.LogisticRegressionCV(
            Cs=np.logspace(-2, 2, 5), cv=3, scoring="neg_log_loss", solver="newton-cholesky"
        )
    else:
        model = linear_model.RidgeCV(np.logspace(-3, 3, 25))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        fitted = pipeline.make_pipeline(columns, model).fit(train, response)
    return fitted.predict_proba(test)[:, 1] if binary else fitted.predict(test)


def against_ridge(formula, train, test, binary=False):
    name = formula.partition(" ")[0]
    fit, mixing = timed(formula, train, family="bernoulli" if binary else "gaussian")
    known, truth = (
        (f[name] == ">50K" if binary else f[name]).to_numpy(float) for f in (train, test)
    )

    def error(p):
        return -np.log(np.where(truth, p, 1 - p)).mean() if binary else np.mean((truth - p) ** 2)

    ours = error(fit.predict(test, unseen="prior"))
    theirs = error(ridge(fit, formula, train, test, known, binary))
    return [*mixing, f"{ours:.4f}", f"{theirs:.4f}", f"{ours / theirs:.3f}"]


def sparse_counts():
    """500 levels with about five events each, in three groups."""
    rng = np.random.default_rng(0)
    level, exposure = np.repeat(np.arange(500), 10), rng.uniform(0.2, 0.8, 5000)
    rate = np.exp(rng.choice([-0.6, 0, 0.5], 500))[level]
    return {"y": rng.poisson(rate * exposure), "level": level, "exposure": exposure}


def cases(folder):
    def read(name):
        return pd.read_csv(folder / name)

    def adult():
        frame = read("adult.csv.gz").fillna("unknown")
        return against_ridge(
            ADULT, frame.query("split == 'train'"), frame.query("split == 'test'"), True
        )

    def counts(formula, data, family):
        return lambda: [*timed(formula, data(), family=family, offset="log(exposure)")[1], *"---"]

    yield "munich_rent", lambda: against_ridge(MUNICH, *split(read("munich_rent.csv")))
    yield "epa_vehicles", lambda: against_ridge(EPA, *split(read("epa_vehicles.csv.gz").dropna()))
    yield "adult", adult
    for family in ("poisson", "negative_binomial"):
        yield (
            f"car_insurance, {family}",
            counts(CLAIMS, lambda: read("car_insurance.csv.gz"), family),
        )
        yield f"500 levels, {family}", counts("y ~ C(level)", sparse_counts, family)


if __name__ == "__main__":
    parser = arguments(__doc__, data=True)
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    options = parser.parse_args()
    print_table(
        "Default fits. The error is squared, or log loss for adult. Seconds include compilation.",
        ["Data", "R-hat", "least ESS", "thinning", "seconds", "test error", "ridge", "ratio"],
        ([name, *run()] for name, run in cases(options.data) if options.only in name),
    )
