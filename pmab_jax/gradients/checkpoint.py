"""The file from which a long `tune` resumes."""

from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from pmab_jax.core.identity import content, digest
from pmab_jax.core.streams import raw_numbers
from pmab_jax.core.types import FilePath, Key, Optimizer, Tree
from pmab_jax.engine.plan import Request
from pmab_jax.files.archives import read_archive, restored, write_archive
from pmab_jax.gradients.knobs import Knob
from pmab_jax.gradients.optimising import take_step
from pmab_jax.policies.catalogue import policy_name

FORMAT = "pmab-jax tuning"
FORMAT_VERSION = 1


class Checkpoint:
    """It belongs to one call: its key, start, first instances, sizes and optimizer."""

    def __init__(
        self,
        path: FilePath,
        key: Key,
        start: Request,
        knobs: Sequence[Knob],
        optimizer: Optimizer,
        steps: int,
    ) -> None:
        self.path, self.steps = Path(path), steps
        if not self.path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: give a file in a folder that exists.")
        self.call = {
            "key": content(key),
            "policy": policy_name(start.policy),
            "parameters": [knob.name for knob in knobs],
            "shapes": digest([np.shape(x) for x in jax.tree.leaves(start.nodes)]),
            "horizon": start.plan.horizon,
            "runs": start.runs,
        }
        # Compared to within rounding, which another machine or version of JAX may do otherwise.
        self.numbers = {
            "starting values": _sketch(start.policy),
            "bandit": _sketch(start.bandit),
            "optimizer": _trial_steps(optimizer),
        }

    def load(self, fresh: Tree) -> tuple[int, Tree]:
        """The steps done and the training's state; 0 and `fresh` if nothing is saved yet."""
        if not self.path.exists():
            return 0, fresh
        header, arrays = read_archive(self.path, FORMAT, FORMAT_VERSION, "tune")
        differing = [name for name, value in self.call.items() if header["call"].get(name) != value]
        differing += [
            name
            for name, values in self.numbers.items()
            if len(kept := header["numbers"][name]) != len(values)
            or not np.allclose(kept, values, 1e-4, 1e-7)
        ]
        if differing or header["done"] > self.steps:
            raise ValueError(
                f"{self.path} is from another call to tune: see its {[*differing, 'steps'][0]}. "
                "Nothing was changed; choose a new file."
            )
        return header["done"], restored(fresh, arrays, "state", self.path)

    def save(self, done: int, state: Tree) -> None:
        header = {"call": self.call, "numbers": self.numbers, "done": done}
        write_archive(self.path, FORMAT, FORMAT_VERSION, header, {"state": state})


def _sketch(tree: Tree) -> list[float]:
    """Two numbers for each leaf, one of which changes with any of its entries or their order."""
    arrays = [raw_numbers(leaf).astype(np.float64).ravel() for leaf in jax.tree.leaves(tree)]
    return [
        float(y)
        for x in arrays
        for y in (abs(x).sum(), abs(x) @ (2 + np.sin(np.arange(len(x)))) + x.sum() / 2)
    ]


def _trial_steps(optimizer: Optimizer) -> list[float]:
    """An optimizer is known by what it does; one that needs the real parameters, by nothing."""

    def step(carry: Tree, number: jax.Array) -> tuple[Tree, jax.Array]:
        point, state = carry
        moved = take_step(optimizer, state, point, 1.0, jnp.cos(number) + point, 0.1)
        return moved, moved[0][0]

    point = jnp.ones(1, jnp.float32)
    try:
        return jax.lax.scan(
            step, (point, optimizer.init(point)), jnp.arange(200.0, dtype=jnp.float32)
        )[1][19::20].tolist()
    except (ValueError, TypeError):
        return []
