"""Proposals that change which levels of a factor are left out, all at once.

Any cluster of like levels can be the one without columns. Single flips pass between two such
modes only through the whole factor, which is rare in a large sample. A jump picks an *anchor*
level, and leaves out with it the levels that the full model finds alike.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fusionjax.priors._protocol import Pytree
from fusionjax.random._basic import to_index
from fusionjax.selection._factor_space import Space

#: The log odds that stand for certainty.
_CERTAIN = 30.0


class Jump(NamedTuple):
    """A proposed model, in which `term` has `count` columns. It is accepted if its log posterior
    exceeds the current one by `threshold`."""

    columns: Array
    term: Array
    count: Array
    threshold: Array


class Jumps(Pytree):
    """`factors` has a row for each: its term, first candidate and size. Given anchor a, level r
    is left out with log odds `odds[factor, a, r]`, which `norms[factor, a]` normalises."""

    factors: Any
    odds: Any
    norms: Any

    def propose(self, columns: Array, owners: Array, noise: Array) -> Jump:
        chosen = to_index(noise[0], len(self.factors))
        (term, start, size), odds = self.factors[chosen], self.odds[chosen]
        levels = jnp.arange(len(odds))
        new = (noise[3:] < jax.nn.sigmoid(odds[to_index(noise[1], size)])) & (levels < size)
        old = ~columns.take(start + levels, mode="clip")
        by_anchor = jnp.stack([new, old]).astype(odds.dtype) @ odds.T - self.norms[chosen]
        forth, back = jax.nn.logsumexp(by_anchor, axis=1)
        own = ~new.take(jnp.arange(len(columns)) - start, mode="clip")
        proposed, count = jnp.where(owners == term, own, columns), size - new.sum(dtype=size.dtype)
        return Jump(proposed, term, count, jnp.log(noise[2]) + forth - back)


def plan_jumps(space: Space) -> Jumps | None:
    """The odds are BIC's for tying a level to the anchor."""
    terms = np.flatnonzero((space.tops < space.sizes) & (space.sizes > 2))
    if not len(terms):
        return None
    factors = np.column_stack([terms, space.starts[terms], space.sizes[terms]]).astype(np.int32)
    (estimates, covariance), widest = space.full_fit(), space.sizes[terms].max()
    odds, norms = np.zeros((len(terms), widest, widest)), np.full((len(terms), widest), np.inf)
    for row, (_, start, size) in enumerate(factors):
        own = slice(start, start + size)
        block = covariance[own, own]
        variances = block.diagonal() + block.diagonal()[:, None] - 2 * block
        gaps = (estimates[own] - estimates[own, None]) ** 2
        squares = np.divide(gaps, variances, out=np.zeros_like(gaps), where=variances > 0)
        alike = np.maximum((np.log(space.rows / size) - squares) / 2, -_CERTAIN)
        np.fill_diagonal(alike, _CERTAIN)
        odds[row, :size, :size], norms[row, :size] = alike, np.logaddexp(0, alike).sum(1)
    return Jumps(factors, odds, norms)
