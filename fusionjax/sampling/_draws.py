"""What every sampler hands to the results: plain arrays in the data's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fusionjax.design._standard import Standard
from fusionjax.design._types import Term

_FIXED = ("pairs", "by_interval", "inclusion", "level_inclusion")


@dataclass(frozen=True, eq=False)
class TermDraws:
    """One term's draws. Every array starts with the dimensions chain and draw.

    `effects` has one entry a coefficient, and zero at a baseline. `latent` may hold:

    - "labels": each level's group, numbered in order of first appearance
    - "included": whether the term has any effect
    - "fused": for each pair of levels in `fixed["pairs"]`, whether they are fused
    - "unseen": the effect of a level that was not in the data
    - "best_effects": the levels' effects under the most probable model, zero for those left out
    - hyperparameters

    `fixed` holds what is not a draw:

    - "pairs": the pairs of levels that can fuse directly, where the prior has a graph
    - "by_interval": present if the prior only shrinks, so that groups are read from intervals
    - "inclusion" and "level_inclusion": those probabilities, if known better than by counting
    """

    effects: np.ndarray
    latent: dict[str, np.ndarray] = field(default_factory=dict)
    fixed: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Draws:
    """A whole posterior.

    `parameters` has "Intercept" and the family's own. `thin` is the number of sweeps between
    draws, or 0 if the draws are independent. `models` lists the most probable models of a
    whole-model prior, best first, each a dict of JSON values. `notes` are warnings.
    """

    terms: dict[str, TermDraws]
    parameters: dict[str, np.ndarray]
    thin: int
    models: list[dict[str, Any]] | None = None
    notes: tuple[str, ...] = ()


def canonical(labels: np.ndarray) -> np.ndarray:
    """Renumber labels along the last axis, in order of first appearance."""
    flat = labels.reshape(-1, labels.shape[-1])
    size, rows = flat.shape[1], np.arange(len(flat))[:, None]
    width = int(flat.max()) + 1
    first = np.full((len(flat), width), size)
    step = max(1, 2**20 // size)
    for start in range(0, len(flat), step):
        cells = flat[start : start + step] + width * rows[start : start + step]
        np.minimum.at(first.ravel(), cells.ravel(), np.tile(np.arange(size), len(cells)))
    rank = first.argsort(axis=1, kind="stable").argsort(axis=1)
    dtype = np.int16 if rank.shape[1] < 2**15 else np.int32
    return rank.astype(dtype)[rows, flat].reshape(labels.shape)


def term_draws(term: Term, effects: np.ndarray, summary: dict[str, np.ndarray]) -> TermDraws:
    """Sort a kernel's summary into its places, with canonical labels and the inclusion that they
    imply."""
    fixed = {name: value for name, value in summary.items() if name in _FIXED}
    latent = {name: value for name, value in summary.items() if name not in _FIXED}
    if "labels" in latent:
        labels = canonical(latent["labels"])
        # Slopes with no baseline share one slope when they are all fused, and that is an effect.
        latent = {
            "included": (labels.max(-1) > 0) | (term.baseline is None),
            **latent,
            "labels": labels,
        }
    return TermDraws(effects, latent, fixed)


def in_data_units(
    terms: Sequence[Term],
    standards: Sequence[Standard],
    draws: Sequence[TermDraws],
    intercept: np.ndarray,
    centre: float,
    spread: float,
) -> tuple[dict[str, TermDraws], np.ndarray]:
    """Turn standard effects into contrasts in the data's units, and give the intercept to match.

    `centre` and `spread` are the response's.
    """
    intercept = spread * intercept
    result, slopes = {}, []
    for term, standard, drawn in zip(terms, standards, draws, strict=True):
        unit = spread / standard.spread
        effects, latent = drawn.effects * unit, dict(drawn.latent)
        if not term.is_factor:
            intercept = intercept - effects @ standard.centre
        base = np.zeros(effects.shape[:2])
        if term.baseline is not None:
            base = effects[..., term.baseline].copy()
            effects -= base[..., None]
            if term.parent is None:
                intercept = intercept + base
            else:
                slopes.append((term.parent, base))
        if "unseen" in latent:
            latent["unseen"] = latent["unseen"] * unit - base
        result[term.name] = replace(drawn, effects=effects, latent=latent)
    for name, base in slopes:
        parent = result[name]
        if "included" in parent.latent:
            parent.latent["included"] = parent.latent["included"] | (base != 0)
        result[name] = replace(parent, effects=parent.effects + base[..., None])
    return result, intercept + centre
