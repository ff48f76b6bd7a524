"""A batch answers for each of its instances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm

KEY = jax.random.key(0)
BATCHES = {
    "periodic": pm.families.sinusoids(KEY, [(2, 3), (4, 5), (3, 3)], [[0.0], [0.1], [0.0]]),
    "harmonic": pm.families.harmonic(KEY, 2, [[0.0], [0.1], [0.0]], instances=3),
}


@pytest.mark.parametrize("batch", BATCHES.values(), ids=BATCHES)
def test_mean_and_draw_give_a_row_for_each_instance(batch):
    means = np.stack([batch.instance(i).mean(7) for i in range(3)])
    np.testing.assert_allclose(batch.mean(7), means, rtol=1e-6)
    np.testing.assert_allclose(batch.means_at(np.int32([0, 7]))[..., 1], means, rtol=1e-6)
    assert np.isclose(batch.draw(KEY, 7, 1), means[:, 1]).tolist() == [True, False, True]


@pytest.mark.parametrize("instances", [2, 3])
def test_a_list_of_sigmas_has_one_for_each_arm_and_a_column_one_for_each_instance(instances):
    def sigmas(sigma):
        return pm.families.sinusoids(KEY, (2, 3), sigma, instances=instances).sigma.tolist()

    column = [[0.5], [0.25], [1.0]][:instances]
    assert sigmas([0.5, 0.25]) == [[0.5, 0.25]] * instances
    assert sigmas(column) == [0.5, 0.25, 1.0][:instances]
    with pytest.raises(ValueError, match=r"one for each of the 2 arms, or a column"):
        sigmas([0.1, 0.2, 0.3])


def test_so_it_is_in_a_sweep_and_replace_asks_where_it_cannot_tell():
    batch = pm.PeriodicBandit.stack([pm.PeriodicBandit.from_means([[1.0], [0.0]], 0.1)] * 2)
    with pytest.raises(ValueError, match=r"\[instances, 1\] or \[1, arms\]"):
        batch.replace(sigma=[0.5, 0.25])
    assert batch.replace(sigma=[[0.5], [0.25]]).sigma.tolist() == [0.5, 0.25]
    assert batch.replace(sigma=[[0.5, 0.25]]).sigma.tolist() == [[0.5, 0.25]] * 2
    data = pm.sweep(batch, pm.Uniform(), 50, 2, {"bandit.sigma": [[0, 1], [[0], [1]]]})
    is_noisy = abs(data.reward + data.regret - 50) > 1e-3
    assert is_noisy.values.tolist() == [[True, True], [False, True]]


class Listed(pm.Bandit):
    table: jax.Array

    def mean(self, t):
        return self.table[t % len(self.table)]

    def draw(self, key, t, arm):
        return self.mean(t)[arm] + self.sigma * jax.random.normal(key)


@pytest.mark.parametrize("array", [np.array, jnp.array])
@pytest.mark.quick_cases(0)
def test_a_bandit_may_index_an_array_field_by_the_step(array):
    bandit = Listed(0.1, array([[0.9, 0.1], [0.2, 0.8]]))
    pm.check_bandit(bandit)
    assert bandit.arms == 2
    assert pm.simulate(KEY, bandit, pm.PhaseUCB((2, 2)), 100).regret[0] == pytest.approx(1.4)
