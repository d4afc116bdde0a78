"""fusionjax beside its peers, and its growth with rows, levels, factors and cores.

Run it on an idle machine. A peer that is not installed is reported as absent.
"""

import importlib.util
import json
import platform
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from benchmarks import _ours, growth
from benchmarks._common import arguments, print_table
from benchmarks._measure import has_r_package, isolated, medians, mixing, process


class Comparisons:
    """Each comparison yields its name, its target, our figures and the peer's."""

    def __init__(self, folder, repeats, scratch):
        self.folder, self.repeats, self.scratch = folder, repeats, scratch
        self.has = {name: has_r_package(name) for name in ("effectFusion", "BayesVarSel")}

    def path(self, name):
        return str(self.folder / f"{name}.csv")

    def r(self, package, task, name, *lengths, chains=4, repeats=None):
        if not self.has[package]:
            return None
        script, output, runs = Path(__file__).with_name("peers.R"), self.scratch / f"{task}.csv", []
        for seed in range(repeats or self.repeats):
            text, wall, megabytes = process(
                list(map(str, ["Rscript", script, task, self.path(name), output, seed, *lengths]))
            )
            runs.append(
                {"seconds": wall if task == "default" else float(text.split()[-1]), "MB": megabytes}
            )
            if output.exists():
                draws = pd.read_csv(output).to_numpy()
                runs[-1] |= mixing(draws.reshape(chains, -1, draws.shape[1])) | {
                    "means": draws.mean(0)
                }
        return medians(runs)

    def spike_slab(self):
        for name, family, peer_family, lengths, target in (
            ("sim1", "gaussian", "gaussian", (500, 2500), 30),
            ("sim3", "bernoulli", "binomial", (300, 1200), 25),
        ):
            ours = isolated(_ours.spike_slab, self.path(name), family, *lengths, self.repeats)
            yield (
                f"SpikeSlab, {name}: ESS/s",
                target,
                ours,
                self.r("effectFusion", peer_family, name, *lengths),
            )

    def mixture(self):
        ours = medians(
            [isolated(_ours.mixture, self.path("sim2"), 1000) for _ in range(self.repeats)]
        )
        peer = self.r("effectFusion", "mixture", "sim2", chains=1, repeats=1)  # it takes minutes
        yield "Mixture, sim2: time with compilation", 10, ours, peer

    def selection(self):
        ours = isolated(_ours.factor_gibbs, self.path("sim1"), 40_000, self.repeats) | {
            "sweeps": 40_000
        }
        peer = self.r("BayesVarSel", "gibbs", "sim1", 20, 280)
        yield "FactorSelection, sim1: sweeps/s", 200, ours, peer and peer | {"sweeps": 300}
        ours = isolated(_ours.enumeration, self.path("ozone35"), self.repeats)
        yield "2¹⁸ models, ozone35: time", 10, ours, self.r("BayesVarSel", "enumerate", "ozone35")

    def horseshoe(self):
        for case, lengths, repeats in ((1, (500, 1000), self.repeats), (4, (150, 250), 1)):
            ours = isolated(_ours.horseshoe, case, 500, 10_000 if case == 1 else 2000, repeats)
            yield (
                f"FusedHorseshoe, Case {case}: ESS/s",
                10,
                ours,
                isolated(_ours.nuts, case, *lengths, repeats),
            )

    def polya_gamma(self):
        peer = (
            isolated(_ours.polya_gamma, True, 9) if importlib.util.find_spec("polyagamma") else None
        )
        yield "PG(1, z), one core: time", 1, isolated(_ours.polya_gamma, False, 9), peer

    def newcomer(self):
        fit = f"fj.fit({_ours.EIGHT_FACTORS!r}, pd.read_csv({self.path('sim1')!r}))"
        command = [sys.executable, "-c", f"import fusionjax as fj, pandas as pd; print({fit})"]
        peer = self.r("effectFusion", "default", "sim1")
        for name, target in (("empty", 2), ("warm", 4)):
            runs = [process(command, self.scratch / f"cache{i}") for i in range(self.repeats)]
            ours = medians(
                [{"seconds": seconds, "MB": megabytes} for _, seconds, megabytes in runs]
            )
            yield f"A new process, {name} cache: time", target, ours, peer


def rate(name, figures):
    work = figures["ess"] if name.endswith("ESS/s") else figures.get("sweeps", 1)
    return work / figures["seconds"]


def describe(figures):
    if figures is None:
        return "absent"
    formats = {
        "seconds": "{:.3g} s",
        "ess": "ESS {:.0f}",
        "r_hat": "R-hat {:.3f}",
        "compile": "compiles in {:.1f} s",
        "MB": "{:.0f} MB",
    }
    return ", ".join(form.format(figures[key]) for key, form in formats.items() if key in figures)


def plot(ratios, path):
    import matplotlib.pyplot as plt

    names, places = list(ratios), np.arange(len(ratios))[::-1]
    found, targets = np.transpose(list(ratios.values()))
    figure, ax = plt.subplots(figsize=(8, 0.36 * len(names) + 1), layout="constrained")
    ax.hlines(places, 1, found, color="#0072B2")
    ax.scatter(found, places, color="#0072B2", label="measured", zorder=3)
    ax.scatter(targets, places, color="#555555", marker="|", s=140, label="target")
    for place, ratio in zip(places, found, strict=True):
        ax.annotate(f"{ratio:.3g}×", (ratio, place), (6, 4), textcoords="offset points", fontsize=8)
    ax.set(
        xscale="log",
        xlabel="times faster than the peer",
        yticks=places,
        yticklabels=names,
        xmargin=0.08,
    )
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=110)


def main():
    groups = ["spike_slab", "mixture", "selection", "horseshoe", "polya_gamma", "newcomer"]
    parser = arguments(__doc__, data=True)
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    parser.add_argument(
        "--only", nargs="+", choices=[*groups, "growth"], default=[*groups, "growth"]
    )
    parser.add_argument("--plot", type=Path, help="where to save a plot of the ratios")
    options, ratios = parser.parse_args(), {}
    print(
        json.dumps(
            {
                "python": platform.python_version(),
                "jax": jax.__version__,
                "devices": str(jax.devices()),
            }
        )
    )

    def rows(comparisons):
        for group in (name for name in groups if name in options.only):
            for name, target, ours, peer in getattr(comparisons, group)():
                ratio, remark = "-", ""
                if peer is not None:
                    ratios[name] = rate(name, ours) / rate(name, peer), target
                    ratio = f"{ratios[name][0]:.3g}×"
                    if group == "spike_slab":
                        gap = np.abs(np.subtract(ours["means"], peer["means"])).max()
                        remark = f"; means within {gap:.3f}"
                yield name, ratio, f"{target}×", describe(ours), describe(peer) + remark

    with tempfile.TemporaryDirectory() as scratch:
        comparisons = Comparisons(options.data, options.repeats, Path(scratch))
        print_table(
            "Beside peers", ["Work", "Ratio", "Target", "fusionjax", "Peer"], rows(comparisons)
        )
    if options.plot and ratios:
        plot(ratios, options.plot)
    if "growth" in options.only:
        growth.main(options.repeats)


if __name__ == "__main__":
    main()
