"""Keeping compiled programs fast: a hint for loops, and the cache on disk."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def tight(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to compile a loop of tiny steps as one CPU kernel.

    Otherwise each step of each iteration is dispatched alone, which can cost five times the
    arithmetic. The hint changes no result, and other backends ignore it. Such a kernel cannot
    hold a scatter, a sort or a LAPACK call, and `vmap` turns indexed writes into scatters, so
    the hint is dropped under `vmap`. Every argument must be a pytree of arrays.
    """
    inner = jax.jit(function)

    @jax.custom_batching.custom_vmap
    def hinted(*args: Any) -> Any:
        return set_xla_metadata(inner(*args), xla_cpu_small_call="true", inlineable="false")

    @hinted.def_vmap
    def batched(size: int, is_batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = jax.vmap(function, axes, axis_size=size)(*args)
        return result, jax.tree.map(lambda _: True, result)

    return functools.wraps(function)(lambda *args: hinted(*args))
