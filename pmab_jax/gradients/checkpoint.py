"""The file from which a long `tune` resumes."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pmab_jax.core.arrays import floats, ints, iota
from pmab_jax.core.identity import content, digest
from pmab_jax.core.pytree import Pytree, parts_of
from pmab_jax.core.streams import raw_numbers
from pmab_jax.core.types import FilePath, Json, Optimizer
from pmab_jax.engine.dispatch import totals_of
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.result import Outcome
from pmab_jax.files.archives import read_archive, restored, write_archive
from pmab_jax.gradients.coordinates import Coordinates
from pmab_jax.gradients.family import Family
from pmab_jax.gradients.loss import Objective
from pmab_jax.gradients.optimising import take_step
from pmab_jax.policies.catalogue import policy_name
from pmab_jax.sweeps.description import describe, versions
from pmab_jax.sweeps.fingerprint import CALLBACK_REMEDY, Fingerprint, agree

FORMAT = "pmab-jax tuning"
FORMAT_VERSION = 2
REPLAYED_RUNS = 64


class Checkpoint:
    """It belongs to one call: its key, start, instances, sizes, code, objective and optimizer."""

    def __init__(
        self, path: FilePath, family: Family, space: Coordinates, optimizer: Optimizer, steps: int
    ) -> None:
        self.path, self.steps, self._key, self._space = Path(path), steps, family.key, space
        start = space.request
        if not self.path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: give a file in a folder that exists.")
        self.call: dict[str, Any] = {
            "key": content(family.key),
            "policy": policy_name(start.policy),
            "parameters": [parameter.name for parameter in space.parameters],
            "shapes": digest([np.shape(x) for x in start.flat[0]]),
            "horizon": start.plan.horizon,
            "runs": start.runs,
        }
        self.settings = _static_fields(start.policy, "") | _static_fields(start.bandit, "bandit's ")
        self.code = Fingerprint.of(start)
        # Compared to within rounding, which another machine or version of JAX may do otherwise.
        self.numbers = {
            "starting values": _sketch(start.policy),
            "bandit": _sketch(start.bandit),
            "optimizer": _trial_steps(optimizer),
            "objective": _trial_values(family.objective, start.plan),
        }

    def load(self, fresh: PyTree, trust_callbacks: bool) -> tuple[int, PyTree]:
        """The steps done, and the point with the optimizer's state; `fresh` if nothing is saved."""
        if not self.path.exists():
            return 0, fresh
        header, arrays = read_archive(self.path, FORMAT, FORMAT_VERSION, "tune")
        differing = [name for name, value in self.call.items() if header["call"].get(name) != value]
        differing += [
            name
            for name, values in self.numbers.items()
            if len(kept := header["numbers"].get(name, [])) != len(values)
            or not np.allclose(kept, values, 1e-4, 1e-7)
        ]
        differing += ["steps"] * (header["done"] > self.steps)
        if header["version"] > 1:
            # A field that only one of them has was added to the class since.
            differing += [k for k, x in self.settings.items() if header["settings"].get(k, x) != x]
            differing += ["code"] * self.code.contradicts(Fingerprint.parse(header["code"]))
        if differing:
            raise self._refusal(f"see its {differing[0]}")
        if self.code.has_callback and not trust_callbacks:
            raise ValueError(f"{self.path} was not resumed: {CALLBACK_REMEDY}.")
        state = restored(fresh, arrays, "state", self.path)
        if header["version"] > 1:
            again, made_by = self._totals(state), {header.get("versions", "")}
            stored = np.array([*header["totals"], header.get("early", np.nan * again[0])])
            if not agree(again, stored, self.call["horizon"], made_by):
                raise self._refusal("its weights now play otherwise, as after an edit to the code")
        elif header["done"] < self.steps:
            warnings.warn(
                f"{self.path} has format version 1, which kept neither static fields nor code. "
                "Training goes on from it: if you have changed those, choose a new file.",
                stacklevel=4,
            )
        return header["done"], state

    def save(self, done: int, state: PyTree) -> None:
        *totals, early = self._totals(state).tolist()
        header: dict[str, Json] = {
            "call": self.call,
            "numbers": self.numbers,
            "settings": self.settings,
            "code": str(self.code),
            "totals": totals,
            "early": early,
            "versions": versions(),
            "done": done,
        }
        write_archive(self.path, FORMAT, FORMAT_VERSION, header, {"state": state})

    def _totals(self, state: PyTree) -> np.ndarray:
        """Of the weights so far, since starting ones may be zeros, on which no edit would show."""
        trained = self._space.request.with_policy(self._space.policy(state[0]))
        return totals_of(self._key, [trained], range(min(trained.runs, REPLAYED_RUNS)))[0]

    def _refusal(self, why: str) -> ValueError:
        return ValueError(
            f"{self.path} is from another call to tune: {why}. Nothing was changed; choose a new "
            "file."
        )


def _static_fields(node: Pytree, prefix: str) -> dict[str, str]:
    fixed = [field.name for field in dataclasses.fields(node) if field.metadata.get("static")]
    values = {"class": type(node).__qualname__} | {name: getattr(node, name) for name in fixed}
    digests = {prefix + name: digest(describe(x, strict=False)) for name, x in values.items()}
    for name, inner in parts_of(node).items():
        digests |= _static_fields(inner, f"{name}'s ")
    return digests


def _sketch(tree: PyTree) -> list[float]:
    """Two numbers for each leaf, one of which changes with any of its entries or their order."""
    arrays = [raw_numbers(leaf).astype(np.float64).ravel() for leaf in jax.tree.leaves(tree)]
    return [
        float(y)
        for x in arrays
        for y in (abs(x).sum(), abs(x) @ (2 + np.sin(np.arange(len(x)))) + x.sum() / 2)
    ]


def _trial_values(objective: Objective, plan: Plan) -> list[float]:
    """An objective is known by its values for made-up runs, whose regrets are of every size."""
    if objective.jaxpr is None:
        return []
    sizes = floats(np.geomspace(1e-3, 10 * plan.horizon, 1024))[:, None]
    curves = sizes * floats(plan.epochs / plan.horizon)[None]
    counts = ints(sizes / floats(10 + iota(plan.arms))[None])
    values = np.nan_to_num(objective(Outcome(sizes[:, 0] / 3, curves, counts + 1, counts)))
    return _sketch(np.split(values, 64))


def _trial_steps(optimizer: Optimizer) -> list[float]:
    """An optimizer is known by what it does; one that needs the real parameters, by nothing."""

    def step(carry: PyTree, number: jax.Array) -> tuple[PyTree, jax.Array]:
        point, state = carry
        moved = take_step(optimizer, state, point, 1.0, jnp.cos(number) + point)
        return moved, moved[0][0]

    point = jnp.ones(1, jnp.float32)
    try:
        return jax.lax.scan(
            step, (point, optimizer.init(point)), jnp.arange(200.0, dtype=jnp.float32)
        )[1][19::20].tolist()
    except (ValueError, TypeError):
        return []
