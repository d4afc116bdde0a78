"""FactorSelection against published values, and against every model fitted from its rows."""

import io
import itertools
import json
import math
from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest
from montecarlo import assert_means
from scipy import integrate, special, stats

import fusionjax as fj
from fusionjax.sampling._chains import advance_chains, start_chains
from fusionjax.selection import _factor_priors
from fusionjax.selection._bayes_factors import BAYES_FACTORS, MIXTURES, BayesFactor
from fusionjax.selection._factor_exact import enumerate_models
from fusionjax.selection._factor_jumps import Jumps
from fusionjax.selection._factor_priors import MODEL_PRIORS, Shape, space_prior

# The heat given off by setting cement, from Woods, Steinour and Starke (1932).
HALD = pd.read_csv(
    io.StringIO(
        """x1,x2,x3,x4,y
7,26,6,60,78.5\n1,29,15,52,74.3\n11,56,8,20,104.3\n11,31,8,47,87.6\n7,52,6,33,95.9
11,55,9,22,109.2\n3,71,17,6,102.7\n1,31,22,44,72.5\n2,54,18,22,93.1\n21,47,4,26,115.9
1,40,23,34,83.8\n11,66,9,12,113.3\n10,68,8,12,109.4"""
    )
)
COLLINEAR = "ignore:The columns of:fusionjax.FusionWarning"


@pytest.fixture(scope="module")
def data():
    """Weak effects, so that many models matter."""
    rng, rows = np.random.default_rng(3), 48
    a, b = rng.choice(4, rows, p=[0.2, 0.4, 0.25, 0.15]), rng.choice(3, rows)
    x, z = rng.normal(5, 2, rows), rng.normal(size=rows)
    y = 10 + 0.9 * (a >= 2) + 0.5 * (b == 1) + 0.15 * x + z + rng.normal(size=rows)
    levels = {"a": np.array(list("pqrs"))[a], "b": np.array(list("uvw"))[b]}
    extra = {
        "c": np.where(a < 2, "low", "high"),
        "twin": 3 * x - 1,
        "X": rng.normal(size=(rows, 2)),
    }
    return {"y": y, "x": x, "z": z, **levels, **extra}


def select(formula, data, *choices, keep=(), method="auto", **settings):
    prior = fj.FactorSelection(*choices, keep=keep, method=method)
    return fj.fit(formula, data, prior=prior, **settings)


def columns_of(name, data):
    """A term's columns, and the names of its levels."""
    values = np.asarray(data[name.split(":")[0]])
    if values.dtype.kind == "f":
        return values.reshape(len(values), -1), [str(i) for i in range(values[0].size)]
    levels = sorted(set(values.tolist()))
    slope = data[name.split(":")[1]][:, None] if ":" in name else 1.0
    return (values[:, None] == levels) * slope, levels


def log_mixture(name, n, base, ratio, rank, statistic=lambda g: 1.0):
    """The log of (6) by adaptive quadrature in log g, with `statistic` as a further factor."""
    lowest = (n + 1) / (base + rank) - 1 if name == "robust" else 0

    def log_integrand(u):
        g = lowest + np.exp(u)
        if name == "zellner-siow":
            prior = math.log(n / 2 / math.pi) / 2 - 1.5 * np.log(g) - n / 2 / g
        else:
            prior = math.log((lowest + 1) / 4) / 2 - 1.5 * np.log1p(g)
        fit = np.log1p((1 - ratio) / ratio / (1 + g))
        return u + prior - (n - base) / 2 * fit - rank / 2 * np.log1p(g)

    grid = np.linspace(-40, 110, 1501)
    mode = grid[log_integrand(grid).argmax()]
    peak = log_integrand(mode)
    area = integrate.quad(
        lambda u: math.exp(log_integrand(u) - peak) * statistic(lowest + math.exp(u)),
        -40, 110, points=[mode - 2, mode, mode + 2], epsabs=0, epsrel=1e-9, limit=200,
    )[0]  # fmt: skip
    return peak + math.log(area) - (n - base) / 2 * math.log(ratio)


def log_bayes_factor(name, n, base, ratio, rank):
    if name in MIXTURES:
        return log_mixture(name, n, base, ratio, rank)
    if name == "zellner":
        return (n - base - rank) / 2 * math.log1p(n) - (n - base) / 2 * math.log1p(ratio * n)
    return -(n * math.log(ratio) + rank * (math.log(n) if name == "bic" else 2)) / 2


def counted_prior(name, dimensions):
    """Each model's prior probability by counting, from its dimension in every term."""
    active, total = [tuple(np.array(d) > 0) for d in dimensions], [sum(d) for d in dimensions]
    if name in ("C", "SB"):
        stages = [[()] * len(total), total if name == "SB" else [()] * len(total)]
    else:
        outer = [sum(a) if name.startswith("SB") else () for a in active]
        stages = [outer, active, total if name.endswith("SB") else [()] * len(total)]
    paths = list(zip(*stages, range(len(total)), strict=True))
    probabilities = np.ones(len(paths))
    for depth in range(len(stages) + 1):
        branches = Counter(path[:-1] for path in {path[: depth + 1] for path in paths})
        probabilities /= [branches[path[:depth]] for path in paths]
    return probabilities


def brute_force(terms, data, bayes_factor, model_prior, keep=(), free=()):
    """Each model's probability and rank, keyed by its columns. All subsets of the columns of the
    terms in `free` are distinct models."""
    y, parts = data["y"], {name: columns_of(name, data) for name in terms}
    null = np.column_stack([np.ones(len(y)), *(columns_of(name, data)[0] for name in keep)])

    def least_squares(matrix):
        solution, _, rank, _ = np.linalg.lstsq(matrix, y, rcond=1e-9)
        return ((y - matrix @ solution) ** 2).sum(), rank

    options = []
    for name, (_, levels) in parts.items():
        top = len(levels) - (len(levels) > 1 and name not in free)
        sizes = [*range(top), len(levels)]
        subsets = (itertools.combinations(range(len(levels)), size) for size in sizes)
        options.append([(list(s), min(len(s), top)) for s in itertools.chain(*subsets)])
    (total, base), keys, logs, ranks, dimensions = least_squares(null), [], [], [], []
    for model in itertools.product(*options):
        chosen = {name: subset for name, (subset, _) in zip(terms, model, strict=True)}
        squares, rank = least_squares(
            np.hstack([null, *(parts[t][0][:, chosen[t]] for t in terms)])
        )
        logs.append(log_bayes_factor(bayes_factor, len(y), base, squares / total, rank - base))
        keys.append(frozenset((t, parts[t][1][i]) for t in terms for i in chosen[t]))
        ranks.append(rank - 1)
        dimensions.append([dimension for _, dimension in model])
    probabilities = special.softmax(logs + np.log(counted_prior(model_prior, dimensions)))
    return dict(zip(keys, zip(probabilities, ranks, strict=True), strict=True))


def listed(fit, keep=()):
    return {
        frozenset(
            (term, level)
            for term in row.terms
            if term not in keep
            for level in row.levels.get(term, ["0"])
        ): (row.probability, row.size)
        for row in fit.models(2000).itertuples()
    }


def assert_same_models(fit, expected, keep=(), rtol=1e-5):
    found = listed(fit, keep)
    assert found.keys() == expected.keys()
    np.testing.assert_allclose([found[key] for key in expected], list(expected.values()), rtol)


@pytest.mark.parametrize(
    ("bayes_factor", "expected"),
    [
        ("robust", [0.97617847, 0.75626395, 0.26240709, 0.41526292]),
        ("zellner", [0.90192448, 0.68958311, 0.46527614, 0.63292646]),
        ("zellner-siow", [0.97568133, 0.75916652, 0.28611095, 0.42964030]),
    ],
)
def test_hald_matches_bayesvarsel(bayes_factor, expected):
    fit = select("y ~ .", HALD, bayes_factor)
    np.testing.assert_allclose(fit.inclusion_probabilities(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("numbers", "sizes", "count"), [(0, [3], 5), (3, [3, 4, 4], 5760)])
def test_theorem_1_counts_distinct_models(numbers, sizes, count):
    rng = np.random.default_rng(0)
    frame = {f"x{i}": rng.normal(size=60) for i in range(numbers)}
    frame |= {f"a{i}": rng.choice(size, 60).astype(str) for i, size in enumerate(sizes)}
    engine = fj.Model(
        "y ~ .", frame | {"y": rng.normal(size=60)}, prior=fj.FactorSelection()
    )._engine
    found = enumerate_models(engine.space, engine.prior, engine.factor)
    assert engine.space.count == len(found.ratios) == count
    assert np.diff(np.sort(found.ratios)).min() > 1e-14


def prior_of_counts(name, shapes):
    """Each way to count the terms' columns, its probability, and its number of models."""
    prior = space_prior(name, shapes)
    counts = np.array(list(itertools.product(*([*range(top), size] for size, top in shapes))))
    ways = special.comb([shape.size for shape in shapes], counts).prod(1)
    return counts, np.exp(prior.log(prior.tally(counts)) + np.log(ways))


@pytest.mark.parametrize("name", MODEL_PRIORS)
def test_prior_inclusion_of_one_factor(name):
    counts, mass = prior_of_counts(name, [Shape(4, 3)])
    assert mass @ (counts[:, 0] > 0) == pytest.approx({"C": 11 / 12, "SB": 0.75}.get(name, 0.5))


@pytest.mark.parametrize("tables", [1, 2])
@pytest.mark.parametrize("name", ["CC", "CSB", "SBC", "SBSB"])
def test_two_stage_priors_give_every_term_a_half(name, tables, monkeypatch):
    monkeypatch.setattr(_factor_priors, "_ONE_TABLE", 10**6 if tables == 1 else 0)
    shapes = [Shape(1, 1), Shape(2, 1), Shape(4, 3), Shape(4, 3), Shape(3, 3), Shape(9, 8)]
    counts, mass = prior_of_counts(name, shapes)
    np.testing.assert_allclose([mass.sum(), *(mass @ (counts > 0))], [1] + [0.5] * 6)


def test_prior_counts_do_not_overflow():
    prior = space_prior("SBSB", [Shape(3000, 2999)])
    expected = -math.log(2 * 2999 * math.comb(3000, 1500))
    assert prior.log(prior.tally(np.array([[1500]]))) == pytest.approx(expected)


@pytest.mark.parametrize("n", [10, 1000, 10**7])
@pytest.mark.parametrize("name", BAYES_FACTORS)
def test_bayes_factors_are_accurate(name, n):
    factor = BayesFactor(float(n), 2.0, name)
    ratios = np.array([1e-10, 1.1e-10, 1e-4, 0.3, 1 - 8 / n, 1 - 0.5 / n, 1 - 1e-3 / n, 1])
    for rank in (1, 2, 7, 25, 400)[: 3 if n == 10 else 5]:
        expected = [log_bayes_factor(name, n, 2, ratio, rank) for ratio in ratios]
        # Many models of one rank are interpolated, and a few are integrated.
        for copies in (1, 300)[: 1 + (rank <= 25)]:
            found = factor.log(np.tile(ratios, copies), np.full(len(ratios) * copies, rank))
            np.testing.assert_allclose(found[: len(ratios)], expected, atol=2e-6, rtol=1e-14)


@pytest.mark.parametrize(
    ("bayes_factor", "model_prior"), list(zip(BAYES_FACTORS, MODEL_PRIORS[::-1], strict=True))
)
def test_enumeration_matches_brute_force(data, bayes_factor, model_prior):
    fit = select("y ~ a + x + b", data, bayes_factor, model_prior, draws=10)
    expected = brute_force(["a", "x", "b"], data, bayes_factor, model_prior)
    assert_same_models(fit, expected)
    for term, probability in fit.inclusion_probabilities().items():
        mass = sum(p for key, (p, _) in expected.items() if term in dict(key))
        assert probability == pytest.approx(mass, abs=1e-6)
    for level, probability in fit.inclusion_probabilities("a").items():
        mass = sum(p for key, (p, _) in expected.items() if ("a", level) in key)
        assert probability == pytest.approx(mass, abs=1e-6)


@pytest.mark.filterwarnings(COLLINEAR)
@pytest.mark.parametrize(
    ("terms", "keep", "free"),
    [
        (["a", "x"], ["b", "z"], []),
        (["a", "c", "x", "twin"], [], []),
        (["a", "twin"], ["c", "x"], []),
        (["X", "b"], [], ["X"]),
        (["x", "b:x"], [], ["b:x"]),
        (["b", "b:x"], ["x"], []),
    ],
)
def test_kept_aliased_block_and_slope_terms(data, terms, keep, free):
    fit = select(f"y ~ {' + '.join(keep + terms)}", data, keep=keep, draws=10)
    assert_same_models(fit, brute_force(terms, data, "robust", "SBSB", keep, free), keep)
    assert (fit.inclusion_probabilities()[keep] == 1).all()


def summaries(fit):
    """By chain and draw: σ, the effects, their squares, and which levels go together."""
    draws = fit._posterior.draws
    numbers = [v[..., None] for v in draws.parameters.values()]
    numbers += [term.effects for term in draws.terms.values()]
    events = [term.latent["included"][..., None] for term in draws.terms.values()]
    for term in draws.terms.values():
        if (labels := term.latent.get("labels")) is not None:
            first, second = np.triu_indices(labels.shape[-1], 1)
            events.append(labels[..., first] == labels[..., second])
    return np.concatenate(numbers + [v**2 for v in numbers] + events, axis=-1)


@pytest.mark.parametrize("name", BAYES_FACTORS)
def test_draws_have_the_posterior_moments(name):
    """One candidate beside a kept term, in few rows, so that g matters."""
    y, n = HALD.y.to_numpy(), len(HALD)
    null = np.column_stack([np.ones(n), HALD.x3])
    lift, rest = np.linalg.pinv(null), np.eye(n) - null @ np.linalg.pinv(null)
    x, total = rest @ HALD.x1.to_numpy(), y @ rest @ y
    estimate = x @ y / (x @ x)
    ratio = 1 - estimate**2 * (x @ x) / total

    def expect(statistic):
        if name not in MIXTURES:
            return statistic(n if name == "zellner" else 1e300)
        given = name, n, 2, ratio, 1
        return math.exp(log_mixture(*given, statistic) - log_mixture(*given))

    def variance(g):
        return total * (1 + ratio * g) / (1 + g) / (n - 4 - (name in ("bic", "aic")))

    share = special.expit(log_bayes_factor(name, n, 2, ratio, 1))
    mean = share * estimate * expect(lambda g: g / (1 + g))
    square = share * expect(
        lambda g: (estimate * g / (1 + g)) ** 2 + g / (1 + g) * variance(g) / (x @ x)
    )
    noise = share * expect(variance) + (1 - share) * total / (n - 4)
    fitted, slope = lift[1] @ y, lift[1] @ HALD.x1
    kept = fitted**2 - 2 * fitted * slope * mean + slope**2 * square + noise * lift[1] @ lift[1]

    draws = select("y ~ x1 + x3", HALD, name, keep="x3", draws=10_000)._posterior.draws
    own, other = (draws.terms[term].effects[..., 0] for term in ("x1", "x3"))
    found = own, own**2, draws.parameters["sigma"] ** 2, other**2, draws.parameters["Intercept"]
    expected = [mean, square, noise, kept, lift[0] @ (y - mean * HALD.x1)]
    assert_means(np.stack(found, -1), expected)


@pytest.mark.filterwarnings(COLLINEAR)
@pytest.mark.parametrize(
    ("formula", "choices", "options"),
    [
        ("y ~ a + b + x + z", ("robust", "SBSB"), {"keep": ["z"]}),
        ("y ~ a + c + x + twin + X + b:x", ("hyper-g", "SB"), {}),
        ("y ~ a + b + x", ("aic", "CC"), {"vectorize": True}),
        ("y ~ x", ("zellner-siow", "CSB"), {}),
    ],
)
def test_gibbs_matches_enumeration(data, formula, choices, options, monkeypatch):
    exact = select(formula, data, *choices, draws=8000, **options)
    monkeypatch.setattr(_factor_priors, "_ONE_TABLE", 0)
    fit = select(formula, data, *choices, method="gibbs", draws=6000, extend=1, **options)
    reference = summaries(exact).reshape(32_000, -1)
    scale = np.where(reference.std(0) > 0, reference.std(0), 1)
    assert_means(summaries(fit) / scale, reference.mean(0) / scale, 32_000**-0.5, precision=0.03)

    found, expected = listed(fit), listed(exact)
    best = list(expected)[:10]
    odds = np.array([found[key][0] / expected[key][0] for key in best])
    np.testing.assert_allclose(odds, odds[0], rtol=1e-5)
    assert odds[0] == pytest.approx(1, abs=0.05)
    assert [found[key][1] for key in best] == [expected[key][1] for key in best]


def test_rank_one_steps_follow_an_aliased_design(data):
    model = fj.Model("y ~ a + c + x + twin + b:x", data, prior=fj.FactorSelection())
    space, table, y = model._engine.space, model._engine.sampler.table, data["y"]
    matrix = np.hstack([columns_of(term, data)[0] for term in model.terms])[:, space.candidates - 1]

    def from_rows(columns):
        chosen = np.column_stack([np.ones(len(y)), matrix[:, columns]])
        solution, _, rank, _ = np.linalg.lstsq(chosen, y, rcond=1e-9)
        return np.var(y - chosen @ solution) / y.var(), rank - 1

    @jax.jit
    def follow(table, columns, counts, fit):
        fit, order = table.settle(columns, fit), np.arange(len(columns))
        return fit, jax.vmap(table.after_flip, (None, 0, None, 0))(columns, counts, fit, order)

    with jax.enable_x64():
        fit = table.unswept()
        for columns in np.random.default_rng(0).random((60, matrix.shape[1])) < 0.7:
            fit, flipped = follow(table, columns, space.counts(columns)[space.owners], fit)
            np.testing.assert_allclose([fit.ratio, fit.rank], from_rows(columns))
            expected = [from_rows(columns ^ flip) for flip in np.eye(len(columns), dtype=bool)]
            np.testing.assert_allclose(np.transpose(flipped), expected)


def test_jumps_leave_any_distribution_unchanged():
    """With arbitrary odds, on a factor of three levels whose row is padded to four."""
    rng, count = np.random.default_rng(0), 100_000
    odds = np.pad(rng.normal(0, 1.5, (1, 3, 3)), [(0, 0), (0, 1), (0, 1)])
    norms = np.append(np.logaddexp(0, odds[0, :3, :3]).sum(1), np.inf)[None]
    jumps, owners = Jumps(np.array([[1, 1, 3]]), odds, norms), np.array([0, 1, 1, 1, 2])
    target = rng.dirichlet(np.full(32, 5))
    old, bits = rng.choice(32, count, p=target), 1 << np.arange(5)
    with jax.enable_x64():
        propose = jax.jit(jax.vmap(Jumps.propose, (None, 0, None, 0)))
        jump = propose(jumps, old[:, None] & bits > 0, owners, rng.random((count, 8)))
    new = np.asarray(jump.columns) @ bits
    new = np.where(np.log(target[new] / target[old]) > np.asarray(jump.threshold), new, old)
    assert (new != old).mean() > 0.1
    assert_means((new[:, None] == np.arange(32))[None], target)


def test_chains_cross_between_modes_in_a_huge_sample(data):
    """Either half of a's levels can be left out, and only the whole factor lies between."""
    cells = pd.DataFrame(itertools.product("pqrs", "uvw", *[[-1.0, 1.0]] * 3), columns=[*"abxze"])
    cells = cells.assign(y=2 * (cells.a > "q") + cells.e, w=1e5)
    options = {"keep": ["z"], "weights": "w", "draws": 4000}
    expected = select("y ~ a + b + x + z", cells, **options).inclusion_probabilities("a")
    fit = select("y ~ a + b + x + z", cells, method="gibbs", **options)
    labels = fit._posterior.draws.terms["a"].latent["labels"]
    assert_means(labels[..., 0] == labels[..., 1], 1 - expected["p"], precision=0.02)


def test_sampler_lowers_for_cuda(data):
    sampler = fj.Model("y ~ a + x", data, prior=fj.FactorSelection())._engine.sampler
    with jax.enable_x64():
        given = sampler, np.int64(0), np.arange(2, dtype=np.int32)
        state, plan = jax.eval_shape(start_chains, *given), np.array([0, 5, 0, 1], np.int32)
        exported = jax.export.export(advance_chains, platforms=["cuda"])(*given, state, plan)
    assert "custom_call" not in exported.mlir_module()


def test_a_loop_of_ones_own_gives_models_too(data):
    model = fj.Model("y ~ x + b", data, prior=fj.FactorSelection())
    with jax.enable_x64():
        init, step = model.sampling_algorithm()

        def sweep(state, key):
            state = step(key, state)[0]
            return state, state.position

        positions = jax.lax.scan(sweep, init(1), jax.random.split(jax.random.key(0), 20_000))[1]
    fit = model.collect(jax.tree.map(lambda x: np.asarray(x)[None], positions))
    assert_same_models(fit, listed(model.fit(draws=10)), rtol=0.01)


def test_baseline_order_and_units_change_nothing(data):
    fit = select("y ~ a + b + x", data, draws=10)
    moved = data | {"y": 1e9 + 1e6 * data["y"], "x": 1e-8 * data["x"]}
    other = select("y ~ x + b + a", moved, baseline={"a": "r", "b": "w"}, draws=10)
    assert_same_models(other, listed(fit))


def test_weights_repeat_rows_and_offsets_shift_them(data):
    weights = 1 + np.arange(len(data["y"])) % 3
    shifted = data | {"y": data["y"] + data["z"]}
    fit = select("y ~ a + x", shifted, weights=weights, offset="z", draws=50)
    other = select("y ~ a + x", {k: v.repeat(weights, 0) for k, v in data.items()}, draws=50)
    assert_same_models(fit, listed(other))
    np.testing.assert_allclose(summaries(fit), summaries(other), rtol=1e-6, atol=1e-9)


def test_models_table_lists_the_median_model():
    rng = np.random.default_rng(1)
    common = rng.normal(size=40)
    frame = {f"x{i}": common + 0.05 * rng.normal(size=40) for i in range(1, 13)}
    fit = select("y ~ .", frame | {"y": 3 * common + rng.normal(size=40)})
    models = fit.models(5000)
    assert list(models) == ["terms", "probability", "size", "median", "levels"]
    assert models.probability.is_monotonic_decreasing and len(models) == 1001
    assert (fit.inclusion_probabilities() < 0.5).all()
    assert models.terms[models["median"]].tolist() == [[]]
    assert json.loads(json.dumps(fit._posterior.draws.models)) == fit._posterior.draws.models


def test_similar_names_are_kept_apart():
    frame = HALD.rename(columns={"x2": "x10"})
    fit, plain = select("y ~ .", frame, keep=["x1"]), select("y ~ .", HALD, keep=["x1"])
    np.testing.assert_allclose(fit.inclusion_probabilities(), plain.inclusion_probabilities())
    assert fit.inclusion_probabilities()["x10"] < 1


def test_intervals_merge_levels_under_the_best_model():
    a, b = np.tile(np.arange(7), 60), np.repeat([0, 1, 2], 140)
    noise = np.tile(stats.norm.ppf(np.arange(0.5, 20) / 20).repeat(7), 3)
    frame = {"a": a, "b": b, "y": np.array([0, 0, 0, 2, 2.1, -2, -2.1])[a] + noise}
    fit = select("y ~ C(a) + C(b)", frame)
    assert fit.models(1).levels[0] == {"a": ["3", "4", "5", "6"]}
    assert fit.groups("a", "interval") == [[0, 1, 2], [3, 4], [5, 6]]
    assert fit.groups("a", "interval", probability=0.05) == [[0, 1, 2], [3], [4], [5], [6]]
    assert fit.groups("b", "interval") == [[0, 1, 2]]
    np.testing.assert_allclose(fit.predict(), frame["y"] - noise, atol=0.05)
    assert "Exact" in repr(fit)


def test_an_interaction_beside_its_margins_warns_of_nothing(data):
    mean = 100 * ((data["b"] == "u") & (data["c"] == "low")) + 50 * (data["b"] == "v")
    fit = select("y ~ b * c", data | {"y": mean + data["z"]})
    assert fit.inclusion_probabilities()["b:c"] > 0.999
    np.testing.assert_allclose(fit.predict(), mean, atol=1)


def test_duplicates_share_their_effect_and_warn(data):
    with pytest.warns(fj.FusionWarning, match="'x', 'twin' are collinear"):
        draws = select("y ~ x + twin + z", data)._posterior.draws.terms
    both = draws["x"].latent["included"] & draws["twin"].latent["included"]
    assert both.any()
    np.testing.assert_allclose(draws["x"].effects[both], 3 * draws["twin"].effects[both])


@pytest.mark.parametrize("method", ["enumerate", "gibbs"])
def test_a_perfect_fit_finds_its_terms_and_warns(data, method):
    exact = data | {"y": 2 * data["x"] + data["z"] + 3 * (data["a"] == "r")}
    with pytest.warns(fj.FusionWarning, match="almost perfectly"):
        fit = select("y ~ a + b + x + z", exact, keep=["z"], method=method)
    assert fit.models(1).levels[0] == {"a": ["r"]}
    np.testing.assert_allclose(fit.predict(), exact["y"], atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "prior", "options", "message"),
    [
        ("y ~ a", {"bayes_factor": "robst"}, {}, "Did you mean 'robust'"),
        ("y ~ a", {"model_prior": "sbc"}, {}, "Did you mean 'SBC'"),
        ("y ~ a", {"method": "exact"}, {}, "'enumerate'"),
        ("y ~ a", {"keep": 3}, {}, "keep must list"),
        ("y ~ a + x", {"keep": ["x1"]}, {}, "Unknown term 'x1'"),
        ("y ~ a + x", {"keep": ["x", "a"]}, {}, "nothing is left"),
        ("c ~ b + x", {}, {"family": "bernoulli"}, "'b', 'x' with family='bernoulli'"),
        ("y ~ C(z) + x", {}, {}, "48 of them in 'z'"),
        ("y ~ wide", {}, {}, "60 columns.*48 rows"),
        ("twin ~ x + a", {"keep": ["x"]}, {}, "kept terms 'x' fit 'twin' perfectly"),
        ("y ~ tall", {"method": "enumerate"}, {}, r'2\*\*40 models.*method="gibbs"'),
    ],
)
def test_bad_input_is_refused_by_name(data, formula, prior, options, message):
    wide = np.random.default_rng(0).normal(size=(48, 60))
    frame = data | {"wide": wide, "tall": wide[:, :40]}
    with pytest.raises(fj.InputError, match=message):
        fj.Model(formula, frame, prior=fj.FactorSelection(**prior), **options)


def test_there_is_no_numpyro_model(data):
    with pytest.raises(fj.InputError, match="no NumPyro form"):
        fj.Model("y ~ a", data, prior=fj.FactorSelection()).numpyro_model()
