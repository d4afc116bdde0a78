"""How levels and effects are named in tables."""

import numpy as np
import pandas as pd

from fusionjax.design._types import Term, level_text


def level_index(term: Term) -> pd.Index:
    """The term's levels with their own types, or its name if it is numeric."""
    if not term.levels:
        return pd.Index([term.name])
    mixed = len({type(level) for level in term.levels}) > 1
    dtype = object if mixed else None
    return pd.Index(list(term.levels), dtype=dtype, name=term.name, tupleize_cols=False)


def reported(term: Term, effects: np.ndarray) -> np.ndarray:
    """The effects without the baseline's."""
    if term.baseline is None:
        return effects
    return effects[..., 1:] if term.baseline == 0 else np.delete(effects, term.baseline, axis=-1)


def effect_names(term: Term) -> list[str]:
    """Names for the `reported` effects."""
    names = [f"{term.name}[{level_text(level)}]" for level in term.levels] or [term.name]
    return [name for index, name in enumerate(names) if index != term.baseline]
