import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pmab_jax.backends.jaxprs import equations
from pmab_jax.backends.products import with_fast_products


@pytest.mark.parametrize(
    ("left", "right", "summed", "is_changed"),
    [
        ((5, 4, 3), (5, 4, 2, 6), ((0, 1), (0, 1)), True),
        ((3, 3), (3, 3), ((0,), (0,)), True),
        ((0, 2), (0, 3), ((0,), (0,)), True),
        ((4, 4, 3), (4, 4, 2), ((0, 1), (1, 0)), False),
        ((3, 3), (3, 3), ((1,), (0,)), False),
        ((3, 3), (3,), ((0,), (0,)), False),
    ],
)
@pytest.mark.quick_cases(0, 3)
def test_rearranged_products_are_numpys(left, right, summed, is_changed):
    random = np.random.default_rng(0)
    x, y = (random.normal(size=shape).astype(np.float32) for shape in (left, right))

    def product(x, y):
        return with_fast_products(lambda: {"answer": jnp.tensordot(x, y, summed)})["answer"]

    np.testing.assert_allclose(jax.jit(product)(x, y), np.tensordot(x, y, summed), atol=1e-5)
    names = {each.primitive.name for each in equations(jax.make_jaxpr(product)(x, y).jaxpr)}
    assert ("optimization_barrier" in names) == is_changed
