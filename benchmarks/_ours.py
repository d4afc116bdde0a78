"""The Python side of each speed comparison. Each function is run in a process of its own."""

import numpy as np
import pandas as pd

import fusionjax as fj
from benchmarks._designs import FIRST_BETA, WIDE_BETA, logistic_block
from benchmarks._measure import fit_mixing, mixing, timed

EIGHT_FACTORS = "y ~ " + " + ".join(f"ordinal(var{i})" if i < 5 else f"var{i}" for i in range(1, 9))


def runs(model, repeats, **settings):
    """Whole fits, diagnostics included. A first fit of one draw takes the compilation."""
    _, compilation = timed(model.fit, draws=1, warmup=0)
    results = []
    for seed in range(repeats):
        fit, seconds = timed(model.fit, seed=seed, **settings)
        means = fit.summary().drop(["Intercept", "sigma"], errors="ignore")["mean"].tolist()
        results.append(
            fit_mixing(fit) | {"seconds": seconds, "compile": compilation, "means": means}
        )
    return results


def spike_slab(path, family, warmup, draws, repeats):
    """At effectFusion's default hyperparameters."""
    data = pd.read_csv(path)
    shared = {"r": 5e4 if family == "gaussian" else 5e6, "G0": 25}
    priors = {f"var{i}": fj.SpikeSlab(**shared) for i in range(1, 5)}
    priors |= {
        f"var{i}": fj.SpikeSlab(**shared, gamma=data[f"var{i}"].nunique() / 2) for i in range(5, 9)
    }
    model = fj.Model(EIGHT_FACTORS, data, family=family, prior=priors)
    return runs(model, repeats, warmup=warmup, draws=draws, extend=1)


def mixture(path, draws):
    fit, seconds = timed(fj.fit, "y ~ .", pd.read_csv(path), prior=fj.Mixture(nu=1e3), draws=draws)
    return [fit_mixing(fit) | {"seconds": seconds}]


def factor_gibbs(path, sweeps, repeats):
    model = fj.Model("y ~ .", pd.read_csv(path), prior=fj.FactorSelection())
    return runs(model, repeats, warmup=0, draws=sweeps // 4, extend=1)


def enumeration(path, repeats):
    data = pd.read_csv(path).iloc[:, :19]

    def fit():
        return fj.fit("y ~ .", data, prior=fj.FactorSelection(model_prior="SB"))

    _, first = timed(fit)
    return [{"seconds": (s := timed(fit)[1]), "compile": first - s} for _ in range(repeats)]


def horseshoe_model(case):
    beta, rows = (FIRST_BETA, 500) if case == 1 else (WIDE_BETA, 300)
    data = logistic_block(np.random.default_rng(0), beta, np.eye(len(beta)), rows)
    return fj.Model("y ~ X", data, family="bernoulli", prior=fj.FusedHorseshoe())


def horseshoe(case, warmup, draws, repeats):
    return runs(horseshoe_model(case), repeats, warmup=warmup, draws=draws, extend=1)


def nuts(case, warmup, draws, repeats):
    """Four chains in parallel, in float64, on the same NumPyro model."""
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    compiling, results = [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * ("backend_compile" in event or "mlir" in event)
        )
    )
    kernel = NUTS(horseshoe_model(case).numpyro_model)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=4, progress_bar=False)

    def run(seed):
        mcmc.run(jax.random.key(seed))
        return np.asarray(mcmc.get_samples(group_by_chain=True)["X"])

    for seed in range(repeats):
        compiling.clear()
        effects, seconds = timed(run, seed)
        results.append(
            mixing(effects) | {"seconds": seconds - sum(compiling), "compile": sum(compiling)}
        )
    return results


def polya_gamma(peer, repeats):
    """A million draws at z ~ N(0, 2²), pinned to one core."""
    import os

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import jax

    jax.config.update("jax_enable_x64", True)
    z = np.random.default_rng(0).normal(0, 2, 10**6)
    if peer:
        from polyagamma import random_polyagamma

        return [{"seconds": timed(random_polyagamma, 1, z)[1]} for _ in range(repeats)]
    compiled = jax.jit(lambda seed, z: fj.polya_gamma(jax.random.key(seed), 1, z))
    seconds = [
        timed(lambda seed: compiled(seed, z).block_until_ready(), s)[1] for s in range(repeats + 1)
    ]
    return [{"seconds": s, "compile": seconds[0] - s} for s in seconds[1:]]
