"""Packing batches for another process, which proves that it received what was sent.

Classes and large arrays are pickled apart from the rest, into payloads that are sent once.
"""

import dataclasses
import io
import pickle
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np

from pmab_jax.core.identity import digest
from pmab_jax.core.pytree import Pytree, field_names
from pmab_jax.core.types import Json, Values
from pmab_jax.engine.batches import Batch
from pmab_jax.engine.plan import code_of
from pmab_jax.engine.request import is_small
from pmab_jax.sweeps.description import describe
from pmab_jax.sweeps.fingerprint import Fingerprint


class Job(NamedTuple):
    """Pickled batches, and for each the digest of its fields and the fingerprint of its code."""

    content: bytes
    proofs: list[tuple[str, Fingerprint]]


class Packer:
    """`send` is called once for each payload, and gives what a job is to be handed for it."""

    def __init__(self, send: Callable[[bytes], object]) -> None:
        self._send = send
        self._sent: dict[int, tuple[object, object]] = {}  # with the value, so that its id lasts

    def pack(self, batches: Sequence[Batch]) -> tuple[Job, list[object]]:
        """The job and its payloads."""
        content, numbers, sent, send = io.BytesIO(), dict[int, int](), self._sent, self._send

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: object) -> int | None:
                is_large = isinstance(value, np.ndarray | jax.Array) and not is_small(value)
                if not (is_large or (isinstance(value, type) and issubclass(value, Pytree))):
                    return None
                if id(value) not in sent:
                    sent[id(value)] = value, send(cloudpickle.dumps(value))
                return numbers.setdefault(id(value), len(numbers))

        # A request caches what holds only in this process, so it goes in parts.
        parts = [
            (x._replace(requests=[]), [(r.sizes, r.nodes) for r in x.requests]) for x in batches
        ]
        try:
            Pickler(content).dump(parts)
        except (pickle.PicklingError, TypeError) as error:
            raise ValueError(
                f"The bandit or the policy cannot be sent to a worker ({error}): keep open "
                "files, locks and the like out of its fields and of what its methods use."
            ) from None
        proofs = [(_fields(batch), Fingerprint.of(batch.requests[0])) for batch in batches]
        return Job(content.getvalue(), proofs), [sent[identity][1] for identity in numbers]


def unpack(job: Job, payloads: Sequence[bytes]) -> list[Batch]:
    """Loading a script's class gives it the sent methods and globals, so no payload is kept."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return values[number]

    try:
        values = list(map(pickle.loads, payloads))
        parts = Unpickler(io.BytesIO(job.content)).load()
    except (ImportError, AttributeError) as error:
        raise _not_received(f"a class cannot be imported ({error})") from None
    batches = [x._replace(requests=[a.with_nodes(b) for a, b in points]) for x, points in parts]
    for batch, (fields, code) in zip(batches, job.proofs, strict=True):
        first, name = batch.requests[0], type(batch.requests[0].policy).__name__
        if _fields(batch) != fields:
            raise _not_received(f"the fields of {name} or of the bandit differ")
        plan = first.plan._replace(code=code_of(first.bandit, first.policy, first.plan))
        if Fingerprint.of(dataclasses.replace(first, plan=plan)).contradicts(code):
            raise _not_received(f"the code of {name} or of the bandit differs")
    return batches


def _not_received(what: str) -> ValueError:
    return ValueError(
        f"A worker did not receive what was sent: {what} there. Give the workers the same version "
        "of your module, and restart them."
    )


def _fields(batch: Batch) -> str:
    """A digest of them as methods read them. Large arrays count by shape, and functions as code.

    A class that is sent by value keeps only its short name.
    """

    def brief(value: Values) -> Json:
        if callable(value):
            return None
        is_large = hasattr(value, "shape") and not is_small(value)
        return list(value.shape) if is_large else describe(value, strict=False)

    nodes = {id(x): x for request in batch.requests for x in request.nodes}.values()
    fields = [(x, name, getattr(x, name, None)) for x in nodes for name in field_names(x)]
    return digest([(type(x).__name__, k, [*map(brief, jax.tree.leaves(v))]) for x, k, v in fields])
