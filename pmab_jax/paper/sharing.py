"""One search for all the settings that have the same g.

For a given g the peaks come in one order, and the threshold only cuts that list short. So a search
serves every higher threshold too, and a sweep over H needs no more.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int, PyTree

from pmab_jax.core.arrays import NEVER, ints, iota, leading, put_row, take

Search = Callable[[PyTree, Array, Array], PyTree]  # of a periodogram and its sizes, g and tau


def once_for_each_g(search: Search) -> Search:
    """`search`, whose runs under a `vmap` over settings go down to the lowest tau of each g."""
    shared = custom_vmap(search)

    @shared.def_vmap
    def batched(count: int, is_batched: list[PyTree], *given: PyTree) -> tuple[PyTree, PyTree]:
        common, g, tau = given
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        if not any(jax.tree.leaves(is_batched[0])):
            taus = tau if is_batched[2] else jnp.broadcast_to(tau, (count, *tau.shape))
            found = _by_g(lambda *own: search(common, *own), g + 0 * iota(count), taus)
        elif is_batched[1]:
            found = jax.vmap(search, axes)(*given)
        else:  # over arms, inside a `vmap` over settings that may be yet to come
            found = once_for_each_g(jax.vmap(search, axes))(*given)
        return found, jax.tree.map(lambda _: True, found)

    return lambda *given: shared(*lax.stop_gradient(given))


def _by_g(
    search: Callable[..., PyTree], gs: Int[Array, " M"], taus: Float[Array, "M ..."]
) -> PyTree:
    taus = jnp.where(jnp.isnan(taus), jnp.inf, taus)

    def search_next(now: PyTree) -> PyTree:
        g, rank, ranks, table = now  # of this g among the distinct ones, and of each setting's
        found = search(g, jnp.where(leading(gs == g, taus), taus, jnp.inf).min(axis=0))
        table = jax.tree.map(lambda rows, x: put_row(rows, rank, x), table, found)
        return jnp.where(gs > g, gs, NEVER).min(), rank + 1, ranks + ints(gs > g), table

    search = jax.jit(search)  # so that finding its shapes and running it share one trace
    shapes = jax.eval_shape(search, gs[0], taus[0])
    empty = jax.tree.map(lambda x: jnp.zeros((len(gs), *x.shape), x.dtype), shapes)
    start = (gs.min(), ints(0), jnp.zeros_like(gs), empty)
    *_, ranks, table = lax.while_loop(lambda now: now[0] < NEVER, search_next, start)
    return jax.tree.map(lambda rows: take(rows, ranks), table)
