"""The published priors on effectFusion's data sets, and `Gibbs` on a hierarchical model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import fusionjax as fj
from benchmarks._common import arguments, ignore_warnings, print_table
from benchmarks._measure import fit_mixing, mixing
from benchmarks._ours import EIGHT_FACTORS


def right_factors(fit, truth, method):
    """How many factors are grouped exactly as the true effects are. The baseline's is zero."""
    count = 0
    for term in fit.terms:
        effects = truth[truth["variable"] == term].set_index("level")["beta"]
        values = [{effects.get(level, 0) for level in group} for group in fit.groups(term, method)]
        count += all(len(v) == 1 for v in values) and len(set.union(*values)) == len(values)
    return f"{count} of {len(fit.terms)}"


def hierarchical():
    """Student-t errors, fused factors of 50 and 6 uneven levels, and 30 random intercepts."""
    rng, rows = np.random.default_rng(0), 5000
    a = rng.choice(50, rows, p=rng.dirichlet(np.full(50, 2)))
    b = rng.choice(6, rows, p=[0.4, 0.3, 0.2, 0.08, 0.015, 0.005])
    unit = rng.integers(30, size=rows)
    y = np.take([0, 0.5, 1.2], a % 3) + np.take([0, 0, 0.4, 0.4, 0.4, 1], b)
    y += rng.normal(0, 0.5, 30)[unit] + rng.standard_t(4, rows)

    def model():
        mean = fj.sample("a", fj.Fusion(), 50)[a] + fj.sample("b", fj.Fusion(), 6, ordinal=True)[b]
        mean += numpyro.sample("intercept", dist.Normal(0, 10))
        spread, scale = (numpyro.sample(name, dist.HalfNormal(2)) for name in ("spread", "scale"))
        units = numpyro.sample("units", dist.Normal(0, spread).expand([30]).to_event())
        numpyro.sample("y", dist.StudentT(4, mean + units[unit], scale), obs=y)

    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(fj.Gibbs(model), num_warmup=500, num_samples=1000, **options)
    mcmc.run(jax.random.key(0))
    return mixing(np.dstack(list(mcmc.get_samples(group_by_chain=True).values())))


def rows(folder):
    truths = pd.read_csv(folder / "sim_true_coefficients.csv")
    for name, formula, method, options in (
        ("sim1", EIGHT_FACTORS, "threshold", {"prior": fj.SpikeSlab()}),
        ("sim3", EIGHT_FACTORS, "threshold", {"prior": fj.SpikeSlab(), "family": "bernoulli"}),
        ("sim2", "y ~ .", "vi", {"prior": fj.Mixture(nu=1e3), "draws": 5000}),
    ):
        fit = fj.fit(formula, pd.read_csv(folder / f"{name}.csv"), **options)
        found, right = (
            fit_mixing(fit),
            right_factors(fit, truths[truths["dataset"] == name], method),
        )
        label = f"{type(options['prior']).__name__}, {name}"
        yield label, f"{found['r_hat']:.3f}", f"{found['ess']:.0f}", fit.thin, right
    found = hierarchical()
    yield "Gibbs, hierarchical model", f"{found['r_hat']:.3f}", f"{found['ess']:.0f}", 1, "-"


if __name__ == "__main__":
    ignore_warnings()
    header = ["Fit", "R-hat", "least ESS", "thinning", "factors grouped exactly"]
    print_table("Convergence", header, rows(arguments(__doc__, data=True).parse_args().data))
