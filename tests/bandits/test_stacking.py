"""A batch of any class plays as its instances do, and can tell a policy each one's periods."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmab_jax as pm

KEY = jax.random.key(5)


class Waves(pm.Bandit):
    levels: jax.Array
    period: int = 4
    height: float = pm.parameter(0.3, low=0)
    name: str = pm.static("waves")

    def mean(self, t):
        return self.levels + self.height * (t % self.period == jnp.arange(2))

    def repeats_every(self):
        return self.period


class Lifted(pm.PeriodicBandit):
    lift: float = 0.0

    def mean(self, t):
        return super().mean(t) + self.lift * jnp.arange(2)


OWN = [Waves(0.1, np.array([0.5, 0.4])), Waves(0.3, np.array([0.2, 0.6]), 3, 0.5)]
TABLES = np.random.default_rng(0).random((2, 300, 2))
CYCLES = [[0.9, 0.1, 0.9, 0.1], [0.2, 0.8, 0.3]], [[0.5], [0.1, 0.2, 0.9, 0.4, 0.6]]
PERIODIC = [pm.PeriodicBandit.from_means(cycles, 0.2) for cycles in CYCLES]
FAMILIES = {
    "own": OWN,
    "tables": [pm.ReplayBandit.from_array(TABLES[0]), pm.ReplayBandit.from_array(TABLES[1], 0.2)],
    "noisy tables": [pm.ReplayBandit.from_means(x, [0.1, 0.2]) for x in TABLES],
    "a subclass": [Lifted.from_means(x, 0.2).replace(lift=i / 3) for i, x in enumerate(CYCLES)],
}


@pytest.mark.parametrize("policy", [pm.UCB(), pm.TwoStage(30, max_period=4)])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.quick_cases(0)
def test_a_run_plays_its_instance(name, policy):
    batch = cloudpickle.loads(cloudpickle.dumps(pm.stack(FAMILIES[name])))
    result = pm.simulate(KEY, batch, policy, 300, 4)
    for index, single in enumerate(FAMILIES[name]):
        alone = pm.simulate(KEY, single, policy, 300, 4)
        assert np.allclose(result.regret[index::2], alone.regret[index::2], rtol=1e-5)
        assert result.engine == alone.engine and type(batch.instance(index)) is type(single)
        assert name == "a subclass" or np.allclose(batch.mean(7)[index], single.mean(7))
    assert batch.instances == 2 and batch.draw(KEY, 3, 1).shape == (2,)


@pytest.mark.slow
def test_a_batchs_fields_can_be_swept_and_stored(tmp_path):
    grid = {"bandit.height": [0.1, 0.7], "bandit.sigma": [0.2]}
    pm.sweep(pm.stack(OWN), pm.UCB(), 200, 2, grid, seed=5, out=tmp_path)
    grown = pm.sweep(pm.stack(OWN), pm.UCB(), 200, 4, grid, seed=5, out=tmp_path)
    alone = pm.simulate(KEY, OWN[1].replace(height=0.7, sigma=0.2), pm.UCB(), 200, 4)
    assert np.allclose(grown.regret[1, 0, 1::2], alone.regret[1::2], rtol=1e-5)


def test_an_array_of_one_instances_shape_is_shared_though_there_are_as_many_instances():
    batch = pm.stack(OWN).replace(levels=np.array([0.0, 1.0]))
    assert batch.instance(0).levels.tolist() == batch.instance(1).levels.tolist() == [0, 1]
    with pytest.raises(ValueError, match="height must be"):
        batch.replace(height=np.array([0.5, -1]))


@pytest.mark.parametrize(
    ("bandits", "message"),
    [
        ([], "one or more"),
        ([OWN[0], PERIODIC[0]], "one class"),
        ([OWN[0], OWN[1].replace(name="other")], "static field name"),
        ([OWN[0], OWN[1].replace(levels=np.zeros(3))], "field levels"),
        ([pm.ReplayBandit.from_array(TABLES[0, :n]) for n in (9, 10)], "field rewards"),
        ([pm.stack(OWN)], "single"),
    ],
)
def test_what_cannot_be_stacked_is_refused(bandits, message):
    with pytest.raises(ValueError, match=message):
        pm.stack(bandits)


@pytest.mark.parametrize(
    ("make", "traced"),
    [
        (pm.PhaseUCB, False),
        (pm.PhaseUCB, True),
        (pm.PhaseThompson, False),
        (pm.PhaseSoftmax, False),
        (pm.BetaThompson, False),
        (pm.LcmUCB, False),
        (lambda periods: pm.TwoStage(30, periods=periods), False),
        (lambda periods: pm.TwoStage(30, periods=periods), True),
    ],
)
@pytest.mark.quick_cases(0)
def test_true_periods_are_each_instances_shortest(make, traced):
    def play(bandit, periods):
        return pm.simulate(KEY, bandit, make(periods), 400, 2, record=True, report=True)

    batch = pm.stack(PERIODIC)
    result = jax.jit(lambda x: play(x, "true"))(batch) if traced else play(batch, "true")
    for run, periods in enumerate([(2, 3), (1, 5)]):
        told = play(PERIODIC[run], periods)
        assert (result.arms[run] == told.arms[run]).all()
        assert (result.reports["periods"][run] == told.reports["periods"][run]).all()
    assert (pm.rollout(KEY, batch, make("true"), 400, 1).arms == result.arms[1]).all()


@pytest.mark.slow
def test_the_oracle_leaps_on_a_users_batch_and_in_a_sweep():
    oracle = pm.TwoStage(periods="true")
    data = pm.sweep(pm.stack(OWN), oracle, 10**6, 2, {"delta": [1e-3, 1e-5]}, seed=5)
    alone = pm.simulate(KEY, OWN[1], pm.TwoStage(delta=1e-5, periods=(3, 3)), 10**6, 2)
    assert data.periods[0].values.tolist() == [[4, 4], [3, 3]] and alone.engine == "leap"
    assert data.regret[1, 1] == pytest.approx(float(alone.regret[1]), rel=1e-5)


@given(st.lists(st.integers(0, 1), min_size=1, max_size=4), st.integers(1, 3))
def test_minimal_periods_are_the_literal_ones(cycle, repeats):
    cycle *= repeats
    literal = next(p for p in range(1, 13) if cycle[p:] + cycle[:p] == cycle)
    bandit = pm.PeriodicBandit.from_means([cycle, [0] * 12], 0.1)
    assert bandit.minimal_periods().tolist() == [literal, 1]


def test_true_periods_need_a_bandit_that_has_them():
    table = FAMILIES["tables"][0]
    for call, message in (
        (lambda: pm.simulate(KEY, table, pm.PhaseUCB("true"), 9), "repeats_every"),
        (lambda: pm.Agent(pm.PhaseUCB("true"), 2, 9, sigma=1), "list the periods"),
        (lambda: pm.Staged(pm.PhaseEvidence(), pm.PhaseUCB("true")), "given the estimates"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    pm.check_policy(pm.PhaseUCB("true"), steps=20)
