"""Farcomeni's three examples of constrained selection: Titanic, doctor visits and spam."""

import functools
import itertools
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import fusionjax as fj
from benchmarks._common import arguments, ignore_warnings, print_table

Model = frozenset[tuple[str, ...]]
FACTORS = ("Class", "Sex", "Age", "Survived")
TERMS = [term for size in range(1, 5) for term in itertools.combinations(FACTORS, size)]
PUBLISHED = frozenset(TERMS) - {FACTORS, FACTORS[1:]}


def dummies(data: pd.DataFrame, term: tuple[str, ...]) -> np.ndarray:
    parts = [pd.get_dummies(data[name], drop_first=True).to_numpy(float).T for name in term]
    return np.column_stack([np.prod(columns, 0) for columns in itertools.product(*parts)])


def poisson_mode(design: np.ndarray, y: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, ...]:
    """The penalised mode, and the precision there."""

    def precision(beta: np.ndarray) -> np.ndarray:
        return design.T @ (np.exp(design @ beta)[:, None] * design) + np.diag(ridge)

    beta = np.linalg.lstsq(design, np.log(y + 0.5))[0]
    beta = optimize.minimize(
        lambda b: np.exp(design @ b).sum() - y @ design @ b + ridge @ b**2 / 2, beta,
        jac=lambda b: design.T @ (np.exp(design @ b) - y) + ridge * b,
        hess=precision, method="trust-exact",
    ).x  # fmt: skip
    return beta, precision(beta)


def deviance(data: pd.DataFrame, model: Model) -> str:
    y = data["Freq"].to_numpy(float)
    design = np.column_stack([np.ones(len(y)), *(dummies(data, term) for term in model)])
    mean = np.exp(design @ poisson_mode(design, y, np.full(design.shape[1], 1e-9))[0])
    value = 2 * special.kl_div(y, mean).sum()
    return f"{value:.3f} on {len(y) - design.shape[1]}"


def prior_mass(model: Model) -> float:
    """A half for each term whose margins are all in the model, up to a constant."""
    return 0.5 ** sum(
        len(term) == 1 or model >= set(itertools.combinations(term, len(term) - 1))
        for term in TERMS
    )


def log_evidence(data: pd.DataFrame, model: Model, rng: np.random.Generator) -> float:
    """A model's log evidence up to a constant, by adaptive importance sampling."""
    y, blocks = data["Freq"].to_numpy(float), [dummies(data, term) for term in TERMS]
    design = np.column_stack([np.ones(len(y)), *blocks])
    scales = np.repeat([10.0 if t in model else 0.045 for t in TERMS], [b.shape[1] for b in blocks])
    mean, precision = poisson_mode(design, y, np.r_[0, scales**-2])
    shape = np.linalg.inv(precision)
    for count in (20_000, 40_000, 100_000):
        proposal = stats.multivariate_t(mean, shape, df=20, seed=rng)
        points = proposal.rvs(count)
        eta = np.minimum(points @ design.T, 50)
        logs = eta @ y - np.exp(eta).sum(1) + stats.norm.logpdf(points[:, 1:], 0, scales).sum(1)
        logs -= proposal.logpdf(points)
        shares = special.softmax(logs)
        mean, shape = shares @ points, np.cov(points.T, aweights=shares)
    return special.logsumexp(logs)


def titanic(folder: Path) -> None:
    data, rng = pd.read_csv(folder / "titanic.csv"), np.random.default_rng(0)
    evidence = functools.cache(lambda model: log_evidence(data, model, rng))
    for inclusion in (0.5, "uniform"):
        prior = fj.ConstrainedSelection(0.045, 10, inclusion, keep=["Survived"])
        fit = fj.fit("Freq ~ " + "*".join(FACTORS), data, family="poisson", prior=prior, thin=4)
        best = fit.models(4)
        models = [frozenset(tuple(name.split(":")) for name in names) for names in best["terms"]]
        logs = [evidence(m) + (np.log(prior_mass(m)) if inclusion == 0.5 else 0) for m in models]
        checks = special.softmax(logs) * best["probability"].sum()
        print_table(
            f"Titanic, inclusion={inclusion!r}. Converged: {fit.converged}.",
            ["Left out", "Deviance", "Published", "Sampler", "Importance sampling", "Median"],
            (
                [
                    ", ".join(":".join(term) for term in TERMS if term not in model) or "none",
                    deviance(data, model),
                    "0.51" if model == PUBLISHED else "",
                    f"{row.probability:.3f}",
                    f"{check:.3f}",
                    row.median,
                ]
                for model, row, check in zip(models, best.itertuples(), checks, strict=True)
            ),
        )


def enumerate_visits(data: pd.DataFrame, dispersion: float) -> dict[str, float]:
    """Inclusion probabilities under the default prior, from each model's Laplace approximation."""
    columns = {
        "gender": (data[["gender"]] == "male").to_numpy(float),
        "I(age**2)": stats.zscore(data[["age"]].to_numpy() ** 2),
    }
    for name in ("age", "income", "illness", "reduced", "health"):
        columns[name] = stats.zscore(data[[name]].to_numpy(float))
    for name in ("insurance", "chronic"):
        columns[name] = pd.get_dummies(data[name]).drop(columns="none").to_numpy(float)
    y, size, models, logs = data["visits"].to_numpy(), 1 / dispersion, [], []
    for flags in itertools.product([False, True], repeat=len(columns)):
        model = list(itertools.compress(columns, flags))
        if "I(age**2)" in model and "age" not in model:
            continue
        design = np.column_stack([np.ones(len(y)), *(2 * columns[name] for name in model)])
        ridge = np.r_[0, np.ones(design.shape[1] - 1)]
        beta = np.log(y.mean()) * (1 - ridge)
        for _ in range(10):
            share = special.expit(design @ beta - np.log(size))
            precision = design.T * ((y + size) * share * (1 - share)) @ design + np.diag(ridge)
            beta += np.linalg.solve(precision, design.T @ (y - (y + size) * share) - ridge * beta)
        fit = y @ np.log(share) + size * np.log1p(-share).sum() - ridge @ beta**2 / 2
        models.append(flags)
        logs.append(fit - np.linalg.slogdet(precision)[1] / 2 - np.log(2) * ("age" in model))
    return dict(zip(columns, special.softmax(logs) @ np.array(models), strict=True))


def doctor_visits(folder: Path) -> None:
    data = pd.read_csv(folder / "doctor_visits.csv")
    for name, columns in (
        ("insurance", ["private", "freepoor", "freerepat"]),
        ("chronic", ["nchronic", "lchronic"]),
    ):
        data[name] = np.select([data[column] == "yes" for column in columns], columns, "none")
    formula = (
        "visits ~ gender + age + I(age**2) + income + insurance + illness + reduced + health"
        " + chronic"
    )
    fit = functools.partial(
        fj.fit, formula, data, baseline={"insurance": "none", "chronic": "none"}
    )
    full = fit(family="negative_binomial", prior=fj.Normal())
    family = fj.NegativeBinomial(float(full.summary().loc["dispersion", "mean"]))
    selected = fit(family=family, prior=fj.ConstrainedSelection())
    checks = enumerate_visits(data, family.dispersion)
    published = ["gender", "age", "I(age**2)", "illness", "reduced", "health"]
    print_table(
        f"Doctor visits: inclusion probabilities at a dispersion of {family.dispersion:.2f}. "
        f"Converged: {selected.converged}.",
        ["Term", "Published", "Sampler", "Enumeration"],
        (
            [term, "in" if term in published else "out", f"{value:.2f}", f"{checks[term]:.2f}"]
            for term, value in selected.inclusion_probabilities().items()
        ),
    )


def spam_terms(words: list[str]) -> dict[str, list[str]]:
    """The 5,940 terms, each with those that it requires."""

    def power(word: str, exponent: int) -> str:
        return word if exponent == 1 else f"I({word}**{exponent})"

    terms = {power(w, k): [power(w, k - 1)] if k > 1 else [] for k in range(1, 5) for w in words}
    for pair in itertools.combinations(words, 2):
        for exponents in itertools.product((1, 2), repeat=2):
            parts = list(map(power, pair, exponents))
            terms[":".join(parts)] = parts
    return terms


def spam_row(data: pd.DataFrame, label: str, draws: int, **scales: float) -> list[object]:
    words = list(data.columns[:54])
    order, requires = np.random.default_rng(0).permutation(len(data)), spam_terms(words)
    train, test = data.iloc[order[:3221]], data.iloc[order[3221:]]
    prior = fj.ConstrainedSelection(
        **scales, inclusion=0.05, hierarchy=False, requires=requires, interact=True
    )
    wall, cpu = time.perf_counter(), time.process_time()
    fit = fj.fit(
        "type ~ " + " + ".join(requires), train, family="bernoulli", prior=prior,
        draws=draws, warmup=draws // 2, extend=1,
    )  # fmt: skip
    spam = (test["type"] == "spam").to_numpy()
    right = (fit.predict(test) > 0.5) == spam
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    r_hat = fit.diagnostics()["r_hat"]
    return [
        label,
        *(f"{share.mean():.1%}" for share in (right, right[spam], right[~spam])),
        (fit.inclusion_probabilities() > 0.5).sum(),
        f"{(r_hat > 1.01).sum():,}, up to {r_hat.max():.2f}",
        f"{wall:.0f} s, {cpu:.0f} s, {peak / 1e9:.1f} GB",
    ]


def spam(folder: Path, draws: int) -> None:
    data = pd.read_csv(folder / "spambase.csv.gz")
    words = data.columns[:54]
    data[words] = (data[words] - data[words].mean()) / data[words].std()
    runs = [
        lambda: ["Published", "91.6%", "94.9%", "86.6%", 360, "", ""],
        lambda: spam_row(data, "Spike 0.3, slab 5", draws, spike=0.3, slab=5),
        lambda: spam_row(data, "Default scales", 2 * draws),
    ]
    print_table(
        "Spam: accuracy on 1,380 test rows.",
        ["Prior", "All", "Spam", "Not spam", "Median model", "R-hat over 1.01", "Wall, CPU, peak"],
        (run() for run in runs),
    )


def main() -> None:
    parser = arguments(__doc__, data=True)
    parser.add_argument("--only", choices=["titanic", "doctor", "spam"], help="run one example")
    parser.add_argument("--draws", type=int, default=400, help="a chain's draws for spam")
    given = parser.parse_args()
    ignore_warnings()
    examples = {
        "titanic": titanic,
        "doctor": doctor_visits,
        "spam": functools.partial(spam, draws=given.draws),
    }
    for name, example in examples.items():
        if given.only in (None, name):
            example(given.data)


if __name__ == "__main__":
    main()
