"""New data in the coding of a fitted design."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from fusionjax._errors import InputError, check_choice, listing
from fusionjax.design import _values
from fusionjax.design._frame import Frame
from fusionjax.design._levels import cells, factorize, recode
from fusionjax.design._types import Columns, Design, Term, Variable


def encode_terms(terms: Sequence[Term], frame: Frame, unseen: str) -> list[Columns]:
    """Each term's columns. With `unseen="prior"`, a new level gets the code -1."""
    check_choice("policy for unseen levels", unseen, ("error", "prior"))
    variables = dict.fromkeys(variable for term in terms for variable in term.variables)
    raw = {v: _values.read_variable(frame, v.expression, v.levels) for v in variables}
    _values.refuse_missing(
        {v.name: _values.missing_rows(raw[v]) for v in variables if v.missing is None},
        "Fill them in or remove those rows.",
    )
    data = {variable: _encode(variable, raw[variable], unseen) for variable in variables}
    return [_combine(term, data, unseen) for term in terms]


def encode_setting(design: Design, frame: Frame, role: str, given: Any) -> np.ndarray | None:
    """The offset or trials of new rows: as given, or else as the fit read them."""
    if role not in design.sources:
        if given is not None:
            raise InputError(f"The model was fitted without {role}, so leave out {role}=.")
        return None
    source = design.sources[role] if given is None else _values.source_of(frame, given)
    hint = " Pass trials=1 for probabilities." if role == "trials" else ""
    if given is None and source is None:
        raise InputError(f"The fit took its {role} from an array, so pass {role}= here too.{hint}")
    what, rows = _values.describe(role, source), np.arange(len(frame))
    try:
        values = _values.read_setting(frame, role, given, source)
    except InputError as error:
        raise InputError(f"Cannot read the {role}. {error}{hint}") from None
    values = _values.finite_numbers(what, values, rows)
    if role == "trials":
        _values.whole_counts(what, values, rows)
    return values


def _encode(variable: Variable, values: _values.Values, unseen: str) -> np.ndarray:
    name = variable.name
    width = values.shape[1] if isinstance(values, np.ndarray) else None
    if width != (len(variable.levels) if variable.kind == "block" else None):
        wanted = len(variable.levels) if variable.kind == "block" else "one"
        raise InputError(f"{name!r} has {width or 'one'} column(s), but the fit had {wanted}.")
    if isinstance(values, np.ndarray) or variable.kind == "numeric":
        return _values.finite_numbers(f"Column {name!r}", values, np.arange(len(values)))
    codes, labels = factorize(name, values)
    _check_seen(name, labels, variable.levels, unseen)
    return recode(codes, labels, variable.levels, variable.missing)


def _combine(term: Term, data: dict[Variable, np.ndarray], unseen: str) -> Columns:
    factors = [v for v in term.variables if v.is_factor]
    values = _values.product([data[v] for v in term.variables if v not in factors])
    if len(factors) < 2:
        return Columns(data[factors[0]] if factors else None, values)
    codes, examples = cells([data[v] for v in factors])
    labels = [tuple((*v.levels, None)[data[v][row]] for v in factors) for row in examples]
    _check_seen(term.name, labels, term.levels, unseen)
    return Columns(recode(codes, labels, term.levels, None), values)


def _check_seen(
    name: str, labels: Sequence[Hashable], levels: Sequence[Hashable], unseen: str
) -> None:
    known = set(levels)
    if unseen == "error" and (new := [label for label in labels if label not in known]):
        raise InputError(
            f"{name!r} has levels that the fit has not seen: {listing(new)}. It knows "
            f'{listing(levels, 4)}. Correct them, or predict with unseen="prior" to draw their '
            "effects from the prior over groups."
        )
