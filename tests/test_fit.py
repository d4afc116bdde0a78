"""What a fit answers, and that no answer depends on how the data was written down."""

import exact
import numpy as np
import pandas as pd
import polars as pl
import pytest
from example import FORMULA, SHOPS, SIZES, as_sets, mean, shops
from montecarlo import assert_means, standard_errors
from scipy import stats

import fusionjax as fj
from fusionjax.results._arviz import import_arviz

DATA = shops()


@pytest.fixture(scope="module")
def fit():
    return fj.fit(FORMULA, DATA)


@pytest.fixture(scope="module")
def refit(fit):
    return fit.refit()


def draws(fit, name):
    return fit.idata["posterior"][name].to_numpy()


@pytest.mark.parametrize("method", ["vi", "binder", "mode", "pam", "threshold"])
def test_every_method_finds_the_groups(fit, method):
    assert fit.groups("shop", method) == SHOPS
    assert fit.groups("size", method) == SIZES
    assert type(fit.groups("size", method)[0][0]) is int


def test_tables(fit):
    effects = fit.effects("shop")
    assert list(effects) == ["mean", "sd", "lower", "upper", "group"]
    assert list(effects["group"]) == [0, 0, 1, 1, 0, 2]
    assert (abs(effects["mean"] - [0, 0, 1, 1, 0, -2]) <= 4 * effects["sd"]).all()
    np.testing.assert_allclose(effects["mean"][1:], draws(fit, "shop").mean((0, 1)))
    shortest, central = (
        fit.summary(interval=kind).eval("upper - lower") for kind in ("hpd", "central")
    )
    assert (shortest <= 1.02 * central).all() and (shortest < central).any()
    assert fit.inclusion_probabilities().to_dict() == {"shop": 1, "size": 1, "x": 1}
    by_level = fit.inclusion_probabilities("shop")
    np.testing.assert_allclose(by_level, 1 - fit.fusion_probabilities("shop")["a"])
    assert fit.selected("shop") == ["c", "d", "f"]
    assert len(fit.groups("shop", max_groups=2)) == 2
    assert fit.converged and "shop: partition" in fit.diagnostics().index
    assert "shop: 6 levels in 3 groups" in str(fit) and "Converged" in str(fit)


def test_arviz_takes_the_draws(fit):
    arviz = import_arviz()
    assert fit.idata["posterior"]["shop"].dims[:2] == ("chain", "draw")
    assert set(fit.idata["posterior"].data_vars) == {"Intercept", "sigma", "shop", "size", "x"}
    table = arviz.summary(fit.idata, round_to=6)
    assert table.loc["shop[c]", "mean"] == pytest.approx(
        fit.effects("shop").loc["c", "mean"], abs=1e-4
    )


def test_prediction(fit):
    new = shops(2000, seed=1).sample(frac=1, random_state=0)
    predicted = fit.predict(new)
    assert np.abs(predicted - mean(new)).max() < 0.3
    np.testing.assert_allclose(fit.predict(new.iloc[[7]]), predicted[[7]])
    np.testing.assert_allclose(fit.predict(pl.DataFrame(new.to_dict("list"))), predicted)
    np.testing.assert_allclose(fit.predict(), fit.predict(DATA))
    interval = fit.predict_interval(new, probability=0.8, observation=True)
    np.testing.assert_allclose(interval["mean"], predicted)
    # The coverage also varies with this training set's estimate of sigma.
    assert_means(
        new["y"].between(interval["lower"], interval["upper"]).to_numpy()[None], 0.8, error=0.015
    )
    observed, expected = (
        fit.predict_draws(new.head(3), observation=flag) for flag in (True, False)
    )
    assert_means(((observed - expected) / draws(fit, "sigma").reshape(-1, 1))[None] ** 2, 1)
    assert fit.predict(new.head(0)).shape == (0,)


def test_an_unseen_level_is_refused_or_drawn_from_the_prior(fit):
    new = pd.DataFrame({"shop": ["zz", "a"], "size": 1, "x": 10.0})
    with pytest.raises(ValueError, match=r"'shop'.*'zz'.*unseen=\"prior\""):
        fit.predict(new)
    unseen, known = fit.predict_draws(new, observation=False, unseen="prior").T
    joins = np.isclose(unseen, known, rtol=0, atol=1e-9)[None]

    # Given a draw's partition, the prior of seven levels says how often the seventh joins "a".
    def chance(labels):
        weights = [exact.fusion_prior(np.append(labels, k), False) for k in range(labels.max() + 2)]
        return weights[0] / sum(weights)

    labels = fit.idata["latent"]["shop_labels"].to_numpy().reshape(-1, 6).astype(int)
    assert_means(joins, np.mean([chance(row) for row in labels]))


def test_transform_keeps_the_frame(fit):
    shuffled = DATA.sample(frac=1, random_state=0)
    recoded = fit.transform(shuffled)
    assert recoded.index.equals(shuffled.index) and recoded["y"].equals(shuffled["y"])
    assert as_sets(shuffled["shop"].groupby(recoded["shop"], observed=True).unique()) == as_sets(
        SHOPS
    )
    assert recoded["size"].cat.ordered and shuffled["size"].dtype.kind == "i"
    assert fit.transform(pl.DataFrame(DATA.to_dict("list")))["shop"].to_list() == list(
        fit.transform(DATA)["shop"]
    )


def test_refit_and_criteria_equal_least_squares(fit, refit):
    shop = DATA["shop"]
    matrix = np.column_stack(
        [np.ones(600), shop.isin(["c", "d"]), shop == "f", DATA["size"] > 2, DATA["x"]]
    )
    estimate, (squares,), *_ = np.linalg.lstsq(matrix, DATA["y"])
    found = [
        draws(refit, "Intercept"),
        *draws(refit, "shop").transpose(2, 0, 1)[[1, 4]],
        draws(refit, "size")[..., 1],
        draws(refit, "x"),
    ]
    assert_means(np.stack(found, -1), estimate)
    assert refit.groups("shop") == SHOPS and (draws(refit, "shop")[..., 0] == 0).all()
    assert refit.diagnostics().loc["shop[b]", "r_hat"] == 1 and refit.converged
    deviance = 600 * (np.log(2 * np.pi * squares / 600) + 1)
    assert refit.dic() == pytest.approx(deviance + 2 * 6, abs=0.7)
    assert 0 < refit.bic() - deviance - 6 * np.log(600) < 1
    assert fit.bic() == pytest.approx(refit.bic(), abs=1)


def test_loo_equals_exact_leave_one_out(refit):
    matrix = (
        pd.get_dummies(refit.transform(DATA)[["shop", "size", "x"]], drop_first=True)
        .assign(c=1)
        .to_numpy(float)
    )
    hat = matrix @ np.linalg.pinv(matrix)
    residual, rest = DATA["y"] - hat @ DATA["y"], 1 - np.diag(hat)
    scale = np.sqrt((residual @ residual - residual**2 / rest) / 594 / rest)
    result = refit.loo()
    elpd = result.elpd if hasattr(result, "elpd") else result.elpd_loo
    assert elpd == pytest.approx(stats.t.logpdf(residual / rest, 594, scale=scale).sum(), abs=0.4)


def test_the_baseline_changes_only_the_contrasts(fit):
    moved = fj.fit(FORMULA, DATA, baseline={"shop": "d", "size": 3})
    assert moved.fusion_probabilities("shop").equals(fit.fusion_probabilities("shop"))
    means = fit.effects("shop")["mean"]
    np.testing.assert_allclose(moved.effects("shop")["mean"], means - means["d"], atol=1e-12)
    np.testing.assert_allclose(moved.predict(DATA), fit.predict(DATA))


@pytest.mark.parametrize(
    ("change", "scale"),
    [
        (lambda d: d.assign(y=d["y"] * 1e-9), 1e-9),
        (lambda d: d.assign(y=d["y"] + 1e9), 1),
        (lambda d: d.assign(x=d["x"] * 1e12 - 1e15), 1),
        (lambda d: d.sample(frac=1, random_state=1), 1),
        (lambda d: d.assign(shop=pd.Categorical(d["shop"], list("azfbedc"))), 1),
    ],
)
def test_units_and_orders_change_no_conclusion(fit, change, scale):
    other = fj.fit(FORMULA, change(DATA), seed=1)
    assert as_sets(other.groups("shop")) == as_sets(SHOPS) and other.groups("size") == SIZES
    effects, reference = (
        other.idata["posterior"]["shop"].sel(shop_level=list("bcdef")).to_numpy(),
        draws(fit, "shop"),
    )
    assert_means(effects / scale, reference.mean((0, 1)), standard_errors(reference))
    assert_means(effects == 0, (reference == 0).mean((0, 1)), standard_errors(reference == 0))


def test_weights_are_frequencies_and_an_offset_shifts_the_response(fit):
    counts = np.arange(600) % 3
    weighted = fj.fit(
        FORMULA, DATA.assign(y=DATA["y"] + DATA["x"] ** 2), weights=counts, offset="I(x**2)"
    )
    repeated = fj.fit(FORMULA, DATA.loc[DATA.index.repeat(counts)], seed=1)
    for name in ("shop", "sigma", "Intercept"):
        reference = draws(repeated, name)
        assert_means(draws(weighted, name), reference.mean((0, 1)), standard_errors(reference))
    assert weighted.dic() == pytest.approx(repeated.dic(), abs=1.5)


def test_dropped_rows_are_reported():
    fit = fj.fit(FORMULA, DATA.assign(x=DATA["x"].mask(DATA.index.isin([4, 9]))), missing="drop")
    assert list(fit.dropped_rows) == [4, 9] and "Dropped 2 rows" in str(fit)


def test_compare_priors_ranks_by_the_refit():
    priors = {"too coarse": {"shop": fj.Fusion(scale=1e-4)}, "fine": {"shop": fj.Fusion(scale=2)}}
    fixed = {name: {**prior, "size": fj.Fusion(scale=2)} for name, prior in priors.items()}
    table = fj.compare_priors(FORMULA, DATA, fixed, criterion="dic")
    assert list(table.index) == ["fine", "too coarse"]
    assert list(table["groups[shop]"]) == [3, 1] and table["bic"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.groups("shops"), "Did you mean 'shop'"),
        (lambda f: f.groups("x"), "'x' is numeric"),
        (lambda f: f.groups("shop", "best"), "'best'"),
        (lambda f: f.groups("shop", "threshold", 1), "max_groups=1"),
        (lambda f: f.effects("shop", probability=95), "probability"),
        (lambda f: f.models(), "FactorSelection"),
        (lambda f: f.predict(DATA.drop(columns="x")), "column 'x'"),
        (lambda f: f.predict(DATA.assign(x=np.nan)), "Missing values in 'x'"),
        (lambda f: f.predict(DATA, offset=1), "without offset"),
    ],
)
def test_bad_questions(fit, call, message):
    with pytest.raises(fj.InputError, match=message):
        call(fit)
