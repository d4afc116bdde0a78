"""Running one measurement in a process of its own, for its time and peak memory."""

import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np

#: A child's peak memory starts at its parent's, so a small process stands between them.
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print()
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(command, cache="off"):
    """The output, wall seconds and peak megabytes of a command."""
    output = subprocess.check_output(
        [sys.executable, "-S", "-c", LAUNCHER, *command],
        text=True,
        env=os.environ | {"FUSIONJAX_CACHE": str(cache)},
    )
    output, seconds, peak = output.rsplit(maxsplit=2)
    return output, float(seconds), int(peak) / (2**20 if sys.platform == "darwin" else 2**10)


def isolated(function, *arguments):
    """Call a module's function in a new process. It returns a list of runs, each a dict of numbers,
    and this returns their medians with the process's peak memory."""
    module = sys.modules[function.__module__].__spec__.name
    call = f"{function.__name__}(*{arguments!r})"
    script = f"import json; from {module} import *; print(json.dumps({call}))"
    output, _, megabytes = process([sys.executable, "-W", "ignore", "-c", script])
    return medians(json.loads(output.splitlines()[-1])) | {"MB": megabytes}


def medians(runs):
    return {key: np.median([run[key] for run in runs], axis=0).tolist() for key in runs[0]}


def timed(function, *arguments, **options):
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def mixing(draws):
    """The least bulk ESS and the largest R-hat, for draws by chain, draw and effect."""
    from fusionjax.results._convergence import measure

    found = measure(np.moveaxis(np.asarray(draws, dtype=float), -1, 0))
    return {"ess": found["ess_bulk"].min(), "r_hat": found["r_hat"].max()}


def fit_mixing(fit):
    table = fit.diagnostics().query("kind == 'effect'")
    return {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()}


def has_r_package(name):
    if shutil.which("Rscript") is None:
        return False
    return (
        subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode == 0
    )
