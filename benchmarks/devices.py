"""Many short chains on whatever devices JAX has, such as a GPU."""

import jax
import numpy as np

import fusionjax as fj
from benchmarks._common import arguments, ignore_warnings, print_table
from benchmarks._designs import PAUGER
from benchmarks._measure import timed


def rows(chains):
    data = PAUGER.simulate(np.random.default_rng(0), 2000)
    for family, response in (("gaussian", data["y"]), ("bernoulli", data["y"] > 2)):
        model = fj.Model(PAUGER.formula, data | {"y": response}, family=family)
        _, compilation = timed(model.fit, chains=chains, draws=1, warmup=0)
        fit, seconds = timed(model.fit, chains=chains, draws=100, warmup=200)
        size = fit.diagnostics()["ess_bulk"].min()
        yield (
            family,
            f"{compilation:.1f}",
            f"{300 * chains / seconds:,.0f}",
            f"{size / seconds:,.0f}",
            fit.converged,
        )


if __name__ == "__main__":
    ignore_warnings()
    parser = arguments(__doc__)
    parser.add_argument("--chains", type=int, default=1024)
    chains = parser.parse_args().chains
    header = ["Family", "seconds to compile", "sweeps/s", "least ESS/s", "converged"]
    print_table(f"{chains} chains on {jax.devices()}", header, rows(chains))
