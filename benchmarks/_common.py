"""Arguments, tables and simulated factors that the benchmarks share."""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import fusionjax as fj


def arguments(
    description: str | None, *, datasets: int | None = None, data: bool = False
) -> argparse.ArgumentParser:
    """A parser with `--datasets N` and `--data DIR`, where the benchmark has a use for them."""
    parser = argparse.ArgumentParser(description=description)
    if datasets is not None:
        parser.add_argument("--datasets", type=int, default=datasets, help="data sets to simulate")
    if data:
        parser.add_argument("--data", type=Path, required=True, help="the folder of data files")
    return parser


def ignore_warnings() -> None:
    """For studies, whose many short runs are judged by their averages."""
    warnings.simplefilter("ignore", fj.FusionWarning)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is computed."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def mean_and_error(values: Sequence[float] | np.ndarray, decimals: int = 2) -> str:
    """A mean over data sets with its standard error. NaNs, for undefined rates, are left out."""
    known = np.asarray(values, dtype=float)
    known = known[~np.isnan(known)]
    if len(known) < 2:
        return "-"
    return f"{known.mean():.{decimals}f} ± {known.std(ddof=1) / np.sqrt(len(known)):.{decimals}f}"


def draw_levels(rng: np.random.Generator, shares: Sequence[float], rows: int) -> np.ndarray:
    """Level codes with these probabilities, drawn again until every level occurs."""
    while True:
        codes = rng.choice(len(shares), rows, p=shares)
        if len(np.unique(codes)) == len(shares):
            return codes


def group_labels(fit: fj.Fit, term: str, method: str = "vi") -> np.ndarray:
    """Each level's group, for a factor whose levels are 0, 1, 2 and so on."""
    groups = fit.groups(term, method)
    labels = np.zeros(sum(map(len, groups)), dtype=int)
    for number, group in enumerate(groups):
        labels[group] = number
    return labels


def same_grouping(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(((first[:, None] == first) == (second[:, None] == second)).all())
