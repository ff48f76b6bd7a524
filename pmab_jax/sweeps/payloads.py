"""Packing batches for another process, which proves that it received what was sent.

Classes, static fields and large arrays are pickled into payloads, which are sent once.
"""

import dataclasses
import functools
import hashlib
import pickle
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np
from jaxtyping import PyTree

from pmab_jax.core.identity import digest
from pmab_jax.core.pytree import field_names
from pmab_jax.core.streams import is_key
from pmab_jax.core.types import Json, Values
from pmab_jax.engine.batches import Batch
from pmab_jax.engine.plan import code_of
from pmab_jax.engine.request import Sizes, is_small
from pmab_jax.sweeps.description import describe
from pmab_jax.sweeps.fingerprint import Fingerprint


class _InPayload(NamedTuple):
    name: str


class _Packed(NamedTuple):
    """A bandit or a policy: the payload with its class and static fields, and its leaves."""

    shell: str
    leaves: list[object]
    proof: str


class Job(NamedTuple):
    """Batches with no requests, and what it takes to make those again.

    For each batch, `points` has each request's places in `objects`, and `codes` its first's code.
    """

    batches: list[Batch]
    points: list[list[tuple[int, int, Sizes]]]
    objects: list[_Packed]
    codes: list[Fingerprint]
    payloads: list[str]


class Packer:
    def __init__(self) -> None:
        self.payloads: dict[str, bytes] = {}
        self._names: dict[Hashable, str] = {}

    def pack(self, batches: Sequence[Batch]) -> Job:
        nodes = {id(x): x for batch in batches for r in batch.requests for x in r.nodes}
        places = {identity: place for place, identity in enumerate(nodes)}
        objects = [self._pack(node) for node in nodes.values()]
        points = [
            [(places[id(r.bandit)], places[id(r.policy)], r.sizes) for r in batch.requests]
            for batch in batches
        ]
        names = {x.shell for x in objects}
        names |= {leaf.name for x in objects for leaf in x.leaves if isinstance(leaf, _InPayload)}
        hollow = [batch._replace(requests=[]) for batch in batches]
        return Job(
            hollow, points, objects, [Fingerprint.of(c.requests[0]) for c in batches], sorted(names)
        )

    def _pack(self, node: PyTree) -> _Packed:
        leaves, structure = jax.tree.flatten(node)
        shell = self._payload(structure, lambda: jax.tree.unflatten(structure, [0] * len(leaves)))
        packed = [
            _on_host(leaf)
            if is_small(leaf)
            else _InPayload(self._payload(id(leaf), functools.partial(_on_host, leaf)))
            for leaf in leaves
        ]
        return _Packed(shell, packed, _proof(node))

    def _payload(self, identity: Hashable, make: Callable[[], object]) -> str:
        if identity not in self._names:
            try:
                content = cloudpickle.dumps(make())
            except (pickle.PicklingError, TypeError) as error:
                raise ValueError(
                    f"The bandit or the policy cannot be sent to a worker ({error}): keep open "
                    "files, locks and the like out of its fields and of what its methods use."
                ) from None
            self._names[identity] = hashlib.sha256(content).hexdigest()
            self.payloads[self._names[identity]] = content
        return self._names[identity]


def unpack(job: Job, payloads: Sequence[bytes]) -> list[Batch]:
    contents = dict(zip(job.payloads, map(_open, payloads), strict=True))
    nodes = []
    for shell, packed, proof in job.objects:
        leaves = [contents[x.name] if isinstance(x, _InPayload) else x for x in packed]
        structure = jax.tree.structure(contents[shell])
        node = (
            jax.tree.unflatten(structure, leaves)
            if len(jax.tree.leaves(contents[shell])) == len(leaves)
            else None
        )
        if node is None or _proof(node) != proof:
            raise _not_received(f"the fields of {type(contents[shell]).__name__} differ")
        nodes.append(node)
    batches = []
    for batch, points, sent in zip(job.batches, job.points, job.codes, strict=True):
        requests = [sizes.with_nodes((nodes[a], nodes[b])) for a, b, sizes in points]
        plan = requests[0].plan._replace(code=code_of(*requests[0].nodes, requests[0].plan))
        if Fingerprint.of(dataclasses.replace(requests[0], plan=plan)).contradicts(sent):
            raise _not_received(
                f"the code of {type(requests[0].policy).__name__} or of the bandit differs"
            )
        batches.append(batch._replace(requests=requests))
    return batches


def _not_received(what: str) -> ValueError:
    return ValueError(
        f"A worker did not receive what was sent: {what} there. Give the workers the same version "
        "of your module, and restart them."
    )


def _open(payload: bytes) -> object:
    """Loading a script's class gives it the sent methods and globals, so no payload is kept."""
    try:
        return pickle.loads(payload)
    except (ImportError, AttributeError) as error:
        raise _not_received(f"a class cannot be imported ({error})") from None


def _proof(node: PyTree) -> str:
    """Of the fields as methods read them. Large arrays count by shape, and functions as code."""

    def brief(value: Values) -> Json:
        if callable(value):
            return None
        return (
            describe(value, strict=False)
            if not hasattr(value, "shape") or is_small(value)
            else list(value.shape)
        )

    fields = {name: jax.tree.leaves(getattr(node, name, None)) for name in field_names(node)}
    return digest([type(node).__qualname__, {k: list(map(brief, v)) for k, v in fields.items()}])


def _on_host(leaf: object) -> object:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf
