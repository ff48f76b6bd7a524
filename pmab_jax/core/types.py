"""Names for the kinds of value that the package passes around.

In shapes, K counts arms and T steps. `*runs` is an optional last axis with one entry a run.
"""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

if TYPE_CHECKING:
    import optax

    Optimizer: TypeAlias = optax.GradientTransformation
else:
    Optimizer = tuple  # optax is slow to import, and most programs tune nothing

# A Python number, or an array that may be traced.
Number: TypeAlias = float | int | np.number | np.ndarray | Array
# Whatever NumPy can turn into an array: nested lists, a pandas object, a tracer.
Data: TypeAlias = Any
# Arrays in any nest of tuples, lists, dicts and registered classes.
Tree: TypeAlias = Any
FilePath: TypeAlias = str | os.PathLike[str]
Json: TypeAlias = Any

Key: TypeAlias = PRNGKeyArray
Step: TypeAlias = Int[Array, ""]
Arm: TypeAlias = Int[Array, "*runs"]
Reward: TypeAlias = Float[Array, "*runs"]
PerRun: TypeAlias = Float[Array, "*runs"]
PerArm: TypeAlias = Float[Array, " K *runs"]
Periods: TypeAlias = Int[Array, " K"]
