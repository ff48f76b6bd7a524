"""A whole run of `PhaseUCB` as one Mosaic GPU kernel, with `simulate`'s draws and arithmetic.

It needs JAX 0.11 or later. A block of the grid plays 128 runs, one to a thread, so every value is a
vector of 128. The tables have a row for each phase of each arm, and a column for each run. All runs
share t, so a step reads K whole rows, and writes them back with only the pulled arm's changed.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu

from experiments.gpu.internals import Sum, noise_keys, normal_draws

THREADS = 128
MOST_SHARED_ROWS = 32  # 48 KB, which leaves room for four blocks on a multiprocessor
Ref = Any  # Pallas's mutable array


@functools.partial(jax.jit, static_argnames=("periods", "horizon", "runs", "interpret"))
def phase_ucb(
    key: Array,
    means: Array,
    sigma: Array,
    periods: tuple[int, ...],
    horizon: int,
    runs: int,
    interpret: bool = False,
) -> Array:
    """[2, runs]: each run's regret and reward under Gaussian noise. `means` is [K, P], padded."""
    blocks, rows = pl.cdiv(runs, THREADS), sum(periods)
    keys = jnp.stack(noise_keys(key, jnp.arange(blocks * THREADS)))
    row_means = jnp.concatenate([means[arm, :period] for arm, period in enumerate(periods)])
    outputs, scratch = [jax.ShapeDtypeStruct((2, blocks * THREADS), jnp.float32)], []
    # The kernel is given the outputs and then the scratch, so the tables come last either way.
    for dtype in (jnp.int32, jnp.float32, jnp.float32):
        if rows <= MOST_SHARED_ROWS:
            scratch.append(plgpu.SMEM((rows, THREADS), dtype))
        else:
            outputs.append(jax.ShapeDtypeStruct((blocks * rows, THREADS), dtype))
    kernel = plgpu.kernel(
        functools.partial(_play_block, periods, horizon),
        out_type=outputs,
        scratch_types=scratch,
        grid=(blocks,),
        grid_names=("block",),
        compiler_params=plgpu.CompilerParams(
            lowering_semantics=plgpu.LoweringSemantics.Lane,  # the default compiles for a minute
            # No thread touches another's column, so a write needs no barrier on either side.
            unsafe_no_auto_barriers=True,
        ),
        interpret=plgpu.InterpretGPUParams() if interpret else None,
    )
    return kernel(keys, row_means, jnp.reshape(sigma, 1))[0][:, :runs]


def _play_block(
    periods: tuple[int, ...],
    horizon: int,
    keys: Ref,
    means: Ref,
    sigma_ref: Ref,
    totals: Ref,
    *tables: Ref,
) -> None:
    """The tables hold the counts, the sums of rewards, and the sums' rounding errors."""
    layout = plgpu.Layout.WG_STRIDED((THREADS,), vec_size=1)
    block, rows = lax.axis_index("block"), sum(periods)
    own_runs = pl.ds(block * THREADS, THREADS)
    top = 0 if rows <= MOST_SHARED_ROWS else block * rows  # blocks share global memory
    starts = list(itertools.accumulate(periods[:-1], initial=0))

    def each(value: Array | float, dtype: type = jnp.float32) -> Array:
        return plgpu.layout_cast(jnp.full(THREADS, value, dtype), layout)

    def load(ref: Ref) -> Array:
        return plgpu.load(ref, layout=layout, optimized=False)

    high, low, sigma = load(keys.at[0, own_runs]), load(keys.at[1, own_runs]), sigma_ref[0]

    @pl.loop(0, rows)
    def _(row: Array) -> None:
        for table in tables:
            table[top + row] = each(0, table.dtype)

    def step(t: Array, so_far: tuple[Sum, Sum]) -> tuple[Sum, Sum]:
        present = [start + lax.rem(t, p) for start, p in zip(starts, periods, strict=True)]
        cells = [[load(table.at[top + row]) for table in tables] for row in present]
        offered = [means[row] for row in present]
        width = 2 * jnp.log(t.astype(jnp.float32) + 1)
        arm, highest, mean = each(0, jnp.int32), each(-jnp.inf), each(0)
        for k, (count, total, _) in enumerate(cells):  # Mosaic has no argmax and no gather
            pulls = count.astype(jnp.float32)
            index = jnp.where(
                count == 0, jnp.inf, (total + sigma * jnp.sqrt(width * pulls)) / pulls
            )
            leads = index > highest
            arm, mean = jnp.where(leads, k, arm), jnp.where(leads, offered[k], mean)
            highest = jnp.where(leads, index, highest)
        reward = mean + sigma * normal_draws(high, low, t)
        for k, (row, (count, *parts)) in enumerate(zip(present, cells, strict=True)):
            updated = (count + 1, *Sum(*parts).add(reward))
            for table, new, old in zip(tables, updated, cells[k], strict=True):
                table[top + row] = jnp.where(arm == k, new, old)
        return so_far[0].add(functools.reduce(jnp.maximum, offered) - mean), so_far[1].add(reward)

    nothing = Sum(each(0), each(0))
    regret, reward = lax.fori_loop(0, horizon, step, (nothing, nothing))
    totals[0, own_runs], totals[1, own_runs] = regret.value, reward.value
