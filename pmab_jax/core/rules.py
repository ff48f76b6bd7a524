"""What the conformance checks of policies and of bandits share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np

from pmab_jax.core.streams import raw_numbers
from pmab_jax.core.types import Tree


@contextmanager
def rule(subject: str, duty: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"A {subject} must {duty}. This one does not: {error}") from error


def assert_traces_alike(function: Callable[[], Tree]) -> None:
    """A function that reads a counter or NumPy's random numbers traces differently each time."""
    import chex

    programs = [jax.make_jaxpr(lambda: function())() for _ in range(2)]
    assert str(programs[0]) == str(programs[1]), "two traces differ"
    chex.assert_trees_all_equal(*(leaves_in_numpy(program.consts) for program in programs))


def leaves_in_numpy(tree: Tree) -> list[np.ndarray]:
    return [raw_numbers(leaf) for leaf in jax.tree.leaves(tree)]
