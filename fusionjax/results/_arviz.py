"""A posterior as ArviZ takes it, in either of its major versions."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np

from fusionjax.design._types import Term, level_text
from fusionjax.results._names import reported
from fusionjax.results._posterior import Posterior


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def _storable(text: str) -> str:
    """netCDF holds neither the null character nor half of a surrogate pair."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def _coordinates(term: Term) -> np.ndarray:
    """The levels as themselves where xarray and netCDF can hold them, and otherwise as text."""
    types = {type(level) for level in term.levels}
    if len(types) == 1 and types <= {int, float, bool} and np.array(term.levels).dtype != object:
        return np.array(term.levels)
    texts = [_storable(level_text(level)) for level in term.levels]
    if len(set(texts)) < len(texts):
        texts = [repr(level) for level in term.levels]
    return np.array(texts)


def data_tree(posterior: Posterior, log_likelihood: np.ndarray | None = None) -> Any:
    """An `xarray.DataTree` with the groups "posterior" and "latent"."""
    import xarray as xr

    axes, taken = ("chain", "draw"), {"", ".", "..", "chain", "draw", *posterior.draws.parameters}

    def claim(name: str) -> str:
        name = _storable(name).replace("/", "∕")  # a slash would be a path in the tree
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    coords = {axis: np.arange(size) for axis, size in zip(axes, posterior.shape, strict=True)}
    main = {name: (axes, values) for name, values in posterior.draws.parameters.items()}
    groups: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "posterior": (main, dict(coords)),
        "latent": ({}, dict(coords)),
    }
    names = [claim(term.name) for term in posterior.terms]
    for term, name in zip(posterior.terms, names, strict=True):
        draws, level = posterior.draws.terms[term.name], claim(f"{name}_level")
        if term.levels:
            groups["posterior"][0][name] = (*axes, level), reported(term, draws.effects)
            groups["posterior"][1][level] = reported(term, _coordinates(term))
        else:
            groups["posterior"][0][name] = axes, draws.effects[..., 0]
        for key, values in draws.latent.items():
            inner = [claim(f"{name}_{key}_{axis}") for axis in range(values.ndim - 2)]
            if key != "fused" and term.levels and values.shape[2:] == (term.size,):
                inner = [level]
                groups["latent"][1][level] = _coordinates(term)
            groups["latent"][0][claim(f"{name}_{key}")] = (*axes, *inner), values
    if log_likelihood is not None:
        name = claim(posterior.regression()[0].response_name)
        groups["log_likelihood"] = {name: ((*axes, claim("observation")), log_likelihood)}, coords
    attrs = {"inference_library": "fusionjax"}
    sets = {group: xr.Dataset(*content, attrs) for group, content in groups.items() if content[0]}
    return xr.DataTree.from_dict(sets)


def inference_data(posterior: Posterior, log_likelihood: np.ndarray | None = None) -> Any:
    """A copy, so that editing it cannot change the fit."""
    arviz, tree = import_arviz(), data_tree(posterior, log_likelihood).copy(deep=True)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
