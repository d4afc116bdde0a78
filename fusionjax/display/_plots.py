"""Each kind of plot, drawn from plain arrays on axes that the caller provides."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fusionjax.display._axes import label_columns, label_rows, open_frame

#: Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
_GREY = "#8c8c8c"
_MOST_BARS = 60
_MOST_TICKS = 24


def _runs(groups: np.ndarray) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(groups)) + 1).tolist(), len(groups)]
    return list(zip(edges, edges[1:], strict=False))  # noqa: RUF007


def _colours(groups: np.ndarray) -> list[str]:
    """Colours in order of appearance. They say nothing where every level stands alone."""
    ranks, distinct = pd.factorize(groups)
    alone = len(distinct) == len(groups) > len(COLOURS)
    return [COLOURS[0 if alone else rank % len(COLOURS)] for rank in ranks]


def intervals(ax: Any, table: pd.DataFrame, labels: Sequence[str]) -> None:
    """A row for each mean and interval, on a band of its group's colour."""
    rows, groups = np.arange(len(table)), table["group"].to_numpy()
    colours, runs = _colours(groups), _runs(groups)
    if 1 < len(runs) < len(rows):
        for start, stop in runs:
            ax.axhspan(start - 0.5, stop - 0.5, color=colours[start], alpha=0.08, linewidth=0)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], colors=colours, linewidth=1.5)
    ax.scatter(table["mean"], rows, c=colours, s=28 if len(rows) < 40 else 14, zorder=3)
    # Where nearly all draws are zero, so is the interval, and a tiny mean must not fill the axis.
    reach = np.concatenate([table["mean"] - table["sd"], table["mean"] + table["sd"]])
    ax.update_datalim(np.column_stack([reach, np.zeros_like(reach)]))
    ax.grid(axis="x", alpha=0.25)
    ax.locator_params(axis="x", nbins=6)
    label_rows(ax, labels)
    open_frame(ax)


def heat_map(ax: Any, matrix: np.ndarray, groups: np.ndarray, labels: Sequence[str]) -> None:
    blend = "none" if len(labels) < 400 else "antialiased"
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation=blend, aspect="auto")
    for start, stop in _runs(groups):
        low, high = start - 0.5, stop - 0.5
        corners = [low, high, high, low, low], [low, low, high, high, low]
        ax.plot(*corners, color=COLOURS[4], linewidth=1.6, clip_on=False, zorder=3)
    if len(labels) <= 10:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if value > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=8)
    label_rows(ax, labels)
    label_columns(ax, labels)
    bar = {"fraction": 0.04, "pad": 0.02, "aspect": max(20, len(labels) // 2)}
    ax.figure.colorbar(image, ax=ax, label="Probability of the same effect", **bar)


def steps(ax: Any, fused: np.ndarray, breaks: np.ndarray, labels: Sequence[str]) -> None:
    """A bar between each two neighbours. Its dot shows where the bar has no height."""
    between = np.arange(len(fused)) + 0.5
    for chosen, colour, name in (
        (~breaks, COLOURS[0], "same group"),
        (breaks, COLOURS[1], "break"),
    ):
        if chosen.any():
            x, y, few = between[chosen], fused[chosen], len(fused) <= _MOST_BARS
            ax.vlines(x, 0, y, colors=colour, linewidth=3 if few else 1)
            ax.scatter(x, y, s=40 if few else 10, color=colour, label=name, clip_on=False, zorder=3)
    ax.axhline(0.5, color=_GREY, linewidth=0.8, linestyle="--")
    ax.set(ylim=(0, 1.2), yticks=np.linspace(0, 1, 5), ylabel="Probability of the same effect")
    ax.legend(loc="upper right", ncols=2, frameon=False, fontsize=9, borderaxespad=0)
    label_columns(ax, labels, most=_MOST_TICKS)
    open_frame(ax)


def profile(ax: Any, table: pd.DataFrame, labels: Sequence[str]) -> None:
    edges, runs = np.arange(len(table) + 1) - 0.5, _runs(table["group"].to_numpy())
    lower, upper, mean = (table[name].to_numpy() for name in ("lower", "upper", "mean"))
    ax.use_sticky_edges = False
    ax.axhline(0, color=_GREY, linewidth=0.8)
    band = {"fill": True, "alpha": 0.2, "label": "95% interval"}
    ax.stairs(upper, edges, baseline=lower, color=COLOURS[0], **band)
    ax.stairs(mean, edges, baseline=None, color=COLOURS[0], linewidth=1.8, label="mean")
    if len(runs) > 1 and (len(runs) < len(table) or len(table) <= _MOST_TICKS):
        style = {"colors": COLOURS[1], "linestyles": ":", "linewidth": 1, "label": "break"}
        breaks = [start - 0.5 for start, _ in runs[1:]]
        ax.vlines(breaks, 0, 0.9, transform=ax.get_xaxis_transform(), **style)
    low = min(lower.min(), (mean - table["sd"]).min(), 0)
    high = max(upper.max(), (mean + table["sd"]).max(), 0)
    span = high - low or 1.0
    ax.set_ylim(low - 0.05 * span, high + 0.18 * span)
    ax.legend(loc="upper right", ncols=3, frameon=False, fontsize=9, borderaxespad=0)
    label_columns(ax, labels, most=_MOST_TICKS)
    open_frame(ax)


def probabilities(ax: Any, values: np.ndarray, labels: Sequence[str]) -> None:
    colours = [COLOURS[0] if value > 0.5 else _GREY for value in values]
    bars = ax.barh(np.arange(len(values)), values, height=0.65, color=colours)
    ax.bar_label(bars, fmt="%.2f", padding=3, fontsize=8)
    ax.axvline(0.5, color=_GREY, linewidth=0.8, linestyle="--")
    ax.set(xlim=(0, 1.1), xticks=np.linspace(0, 1, 5), xlabel="Probability of any effect")
    label_rows(ax, labels)
    open_frame(ax)


def histograms(ax: Any, counts: np.ndarray) -> None:
    """Each chain's share of draws at each count: bars side by side, or lines if they are many."""
    values, chains = np.arange(counts.min(), counts.max() + 1), len(counts)
    named, width = chains <= len(COLOURS), 0.8 / chains
    for chain, drawn in enumerate(counts):
        shares = np.bincount(drawn - values[0], minlength=len(values)) / len(drawn)
        style = {"color": COLOURS[chain if named else 0], "label": f"chain {chain}"}
        if named and chains * len(values) <= _MOST_BARS:
            ax.bar(values - 0.4 + (chain + 0.5) * width, shares, width, **style)
        else:
            ax.plot(values, shares, marker=".", linewidth=1, alpha=1 if named else 0.3, **style)
    ax.set(xlabel="Number of groups", ylabel="Share of draws")
    ax.set(xlim=(values[0] - 0.8, values[-1] + 0.8), ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.set_xticks(values[:: 1 + len(values) // 12])
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1.001, ax.get_ylim()[1])])
    if named:
        ax.legend(loc="upper right", ncols=4, frameon=False, fontsize=9, columnspacing=1)
    open_frame(ax)
