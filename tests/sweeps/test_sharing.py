"""Points share runs, stages and programs, and each is still its own simulation."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import pmab_jax as pm
from pmab_jax.core.pytree import domains, with_fields
from pmab_jax.engine.first_states import first_states
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.request import prepare
from pmab_jax.protocols import Problem
from pmab_jax.sweeps import executors
from tests.own import Optimist, Rising
from tests.policies.examples import EXAMPLES

KEY = jax.random.key(0)
BANDIT = pm.families.sinusoids(KEY, (2, 3, 4), 0.15)
OWN = {"own": Optimist()}


def assert_each_point_is_its_simulation(data, simulations):
    for point, alone in enumerate(simulations):
        for name in ("regret", "reward", "curve", "periods", "pulls"):
            assert (data[name][point].values == getattr(alone, name)).all(), (point, name)


@pytest.mark.parametrize(
    "name",
    [x for x in EXAMPLES | OWN if x not in ("uniform", "lcm-ucb", "thompson", "ucb", "staged")],
)
@pytest.mark.as_shipped
def test_points_in_one_batch_equal_their_own_simulations(name, monkeypatch):
    policy, sizes, play = (EXAMPLES | OWN)[name], [], executors.play_distinct
    monkeypatch.setattr(
        executors, "play_distinct", lambda key, c, d: sizes.append(len(c.points)) or play(key, c, d)
    )
    monkeypatch.setattr("pmab_jax.engine.batches.cores", lambda: 1)
    fields = [x for x in domains(policy) or ["hope"] if x not in ("g", "low", "high", "pulls")]
    values = [dict.fromkeys(fields, x) for x in np.linspace(0.11, 0.93, 8).tolist()]
    data = pm.sweep(
        BANDIT, policy, 600, 8, [x | {"bandit.sigma": 0.05 + i / 50} for i, x in enumerate(values)]
    )
    assert min(sizes) > 1
    alone = (
        pm.simulate(KEY, BANDIT.replace(sigma=0.05 + i / 50), policy.replace(**x), 600, 8)
        for i, x in enumerate(values)
    )
    assert_each_point_is_its_simulation(data, alone)


@pytest.mark.slow
def test_a_users_bandits_fields_and_the_delay_can_be_swept():
    points = [
        {"bandit.slope": slope, "delay": delay}
        for delay in (0, 5)
        for slope in (0.001, 0.002, 0.004, 0.01)
    ]
    data = pm.sweep(Rising(0.1), pm.UCB(), 300, 8, points)
    alone = (
        pm.simulate(KEY, Rising(0.1, x["bandit.slope"]), pm.UCB(), 300, 8, delay=x["delay"])
        for x in points
    )
    assert_each_point_is_its_simulation(data, alone)
    with pytest.raises(ValueError, match=r"Did you mean 'bandit\.slope'"):
        pm.sweep(Rising(0.1), pm.UCB(), 300, 8, {"bandit.slop": [1]})


def test_a_map_plays_each_distinct_estimate_once(played):
    heights, widths = np.geomspace(0.1, 9, 20).tolist(), list(range(3, 40))
    data = pm.sweep(BANDIT, pm.TwoStage(max_period=6), 10**5, 4, {"H": heights, "g": widths})
    estimates = data.periods.where(data.valid).stack(point=("H", "g")).dropna("point")
    assert sum(played) == sum(np.unique(run, axis=1).shape[1] for run in estimates.values) < 40
    points = [(heights[i], widths[j]) for i, j in ((0, 0), (9, 14), (13, 36), (19, 5))]
    alone = (
        pm.simulate(KEY, BANDIT, pm.TwoStage(None, g, H, max_period=6), 10**5, 4) for H, g in points
    )
    assert_each_point_is_its_simulation(
        data.stack(point=("H", "g")).sel(point=points).transpose("point", ...), alone
    )


def test_the_curve_over_all_h_is_exact_on_both_sides_of_its_steps():
    policy = pm.TwoStage(max_period=6)
    curve = pm.regret_over_H(KEY, BANDIT, policy, 10**5, 4)
    starts, means = curve.mean()
    heights = np.concatenate([starts[1:] * 0.9999, starts[1:] * 1.0001, [1e-6, 1e3]])
    swept = pm.sweep(BANDIT, policy, 10**5, 4, {"H": heights}).regret
    assert len(starts) >= 8 and (swept.values == curve.at(heights).T).all()
    assert np.allclose(means[1:], swept.mean("run")[len(starts) - 1 : -2], rtol=1e-5)


class HalfHorizon(pm.MOSS):
    def init(self, problem):
        return super().init(problem.replace(horizon=len(range(0, problem.horizon, 2))))


class OwnEvidence(pm.PhaseEvidence):
    pass


@pytest.mark.parametrize(
    "policy", [HalfHorizon(), pm.Staged(OwnEvidence(), pm.Tournament(), max_period=4)]
)
@pytest.mark.quick_cases(0)
def test_a_new_horizon_compiles_one_program_of_several(policy, compilations, monkeypatch, tmp_path):
    monkeypatch.setenv("PMAB_CACHE_DIR", str(tmp_path))
    jax.clear_caches()
    pm.simulate(KEY, BANDIT, policy, 5000, 4)
    first = len(compilations)
    pm.simulate(KEY, BANDIT, policy, 9000, 4)
    assert first > 1 and len(compilations) == first + 1


STEPPED = [name for name, policy in EXAMPLES.items() if not isinstance(policy, pm.QuotaPolicy)]


@pytest.mark.parametrize("name", STEPPED)
@pytest.mark.quick_cases("exp3s")
def test_horizons_share_the_first_states_that_init_would_give(name, compilations):
    policy = EXAMPLES[name]
    for horizon in (5000, 7000):
        request = prepare(BANDIT, policy, horizon, 2)
        inputs, before = RunInputs.of(request, np.arange(2)), len(compilations)
        states, valid = first_states(request.plan, inputs)
        assert horizon == 5000 or len(compilations) == before
    own = jax.jit(policy.init)(Problem(3, 7000, np.float32(0.15)))
    assert all(valid)
    runs_axis = 0 if policy.has_large_state else -1
    for found, expected in zip(jax.tree.leaves(states), jax.tree.leaves(own), strict=True):
        np.testing.assert_array_equal(np.asarray(found).take(1, runs_axis), expected)


class Patient(pm.Policy):
    """Its defaults depend on the horizon, and on each run's sigma."""

    accepts_traced_horizon = True
    scale: float | None = pm.parameter(None)
    width: float | None = pm.parameter(None)

    def with_defaults(self, problem):
        scale = math.log(problem.horizon) if self.scale is None else self.scale
        return with_fields(self, scale=scale, width=3 * problem.sigma)

    def init(self, problem):
        return (settled := self.with_defaults(problem)).scale * settled.width + problem.horizon

    def select(self, state, t, key):
        return 0

    def update(self, state, t, arm, reward):
        return state

    def report(self, state):
        return {"state": state}


def test_a_class_of_ones_own_may_take_a_traced_horizon():
    bandits = pm.families.sinusoids(KEY, (2, 3, 4), [[0.1], [0.2]], instances=2)
    states = pm.simulate(KEY, bandits, Patient(), 900, 2, report=True).reports["state"][:, 0]
    np.testing.assert_allclose(states, math.log(900) * np.array([0.3, 0.6]) + 900, rtol=1e-6)


@pytest.mark.parametrize(
    "policy",
    [
        pm.TwoStage(),
        pm.TwoStage(g=9, H=1.5, delta=0.01, sigma=0.2),
        pm.TwoStage(periods=(2, 3, 4)),
        pm.Staged(pm.PeakSearch(centre=True), pm.Tournament()),
    ],
)
@pytest.mark.quick_cases(0)
def test_nearby_sizes_of_the_papers_policy_compile_nothing(policy, compilations, monkeypatch):
    monkeypatch.setenv("PMAB_NO_CACHE", "1")
    jax.clear_caches()
    pm.simulate(KEY, BANDIT, policy, 30_000, 3)
    first = len(compilations)
    for horizon, runs, n in ((21_000, 2, None), (45_000, 5, None), (30_000, 4, 150)):
        result = pm.simulate(KEY, BANDIT, policy.replace(n=n), horizon, runs)
        assert (np.asarray(result.pulls).sum(axis=1) == horizon).all()
    assert first > 1 and len(compilations) == first


@pytest.mark.slow
@pytest.mark.parametrize("report", [False, True])
def test_sequential_elimination_has_one_program_for_all_horizons(report, compilations):
    class ForEachHorizon(pm.SequentialElimination):
        pass

    policy = pm.SequentialElimination(12, sigma=0.5)
    pm.simulate(KEY, BANDIT, policy, 30_000, 4, report=report)
    first, horizons = len(compilations), (500, 2 * 10**9)
    shared = [pm.simulate(KEY, BANDIT, policy, x, 3, report=report) for x in horizons]
    assert len(compilations) == first
    for horizon, result in zip(horizons, shared, strict=True):
        exact = pm.simulate(KEY, BANDIT, ForEachHorizon(12, 0.5), horizon, 3, report=report)
        jax.tree.map(np.testing.assert_array_equal, result, exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        (pm.PhaseEvidence(), pm.Tournament()),
        (pm.PhaseEvidence(), pm.PhaseThompson()),
        (pm.PeakSearch(H=0.3, centre=True), pm.PhaseUCB()),
    ],
)
def test_nearby_horizons_of_built_in_parts_compile_nothing_and_choose_alike(parts, compilations):
    class Exact(pm.Staged):
        def rounded_up(self, problem):
            return None

    pm.simulate(KEY, BANDIT, pm.Staged(*parts), 30_000, 4)
    first = len(compilations)
    for horizon in (40_000, 21_000):
        padded = pm.simulate(KEY, BANDIT, pm.Staged(*parts), horizon, 4)
    assert len(compilations) == first
    exact = pm.simulate(KEY, BANDIT, Exact(*parts), 21_000, 4)
    assert np.max(padded.periods) > 1 and np.array_equal(padded.periods, exact.periods)
    assert np.array_equal(padded.curve, exact.curve)


@pytest.mark.slow
def test_a_player_of_ones_own_is_told_the_exact_bound_and_may_make_a_run_invalid():
    class ByBound(pm.PhaseUCB):
        def select(self, state, t, key):
            return np.int32(len(state.counts) == 3 * 21)

        def is_valid(self, problem):
            return problem.sigma < 0.2

    bandits = pm.families.sinusoids(KEY, (2, 3, 4), [[0.1], [0.3]], instances=2)
    result = pm.simulate(KEY, bandits, pm.Staged(pm.PhaseEvidence(), ByBound(), n=84), 300, 2)
    assert result.pulls[0].tolist() == [84, 132, 84] and np.isnan(result.regret[1])


class ForEachSize(pm.TwoStage):
    def rounded_up(self, problem):
        return None


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [8, 19_200, 19_700])  # n is 1, all of the FFT, and half of it
def test_rounded_sizes_play_as_exact_ones_do(horizon):
    grid = {"H": [0.05, 0.4, 2.0], "g": [4, 7, 1000]}
    padded, exact = (pm.sweep(BANDIT, x(), horizon, 16, grid) for x in (pm.TwoStage, ForEachSize))
    assert padded.valid.all() and (horizon == 8 or len(np.unique(padded.periods)) >= 3)
    assert padded.periods.equals(exact.periods) and padded.curve.equals(exact.curve)


@pytest.mark.slow
def test_a_subclass_that_reads_the_sizes_gets_the_exact_ones():
    class BySize(pm.TwoStage):
        def periods_from(self, problem, samples):
            return np.array([1, samples.shape[1] - 96, problem.horizon // 10_000])

    assert pm.simulate(KEY, BANDIT, BySize(), 30_000).periods.tolist() == [[1, 4, 3]]


@pytest.mark.slow
def test_intervals_over_a_family_count_the_spread_between_instances():
    family = pm.families.uniform_phases(KEY, (2, 3), 0.1, instances=8)
    data, result = (
        pm.sweep(family, pm.UCB(), 200, 256, [{}]),
        pm.simulate(KEY, family, pm.UCB(), 200, 256),
    )
    error = stats.sem(np.asarray(result.regret, float).reshape(-1, 8).mean(axis=0))
    margin = stats.t.ppf(0.975, 7) * error
    assert error > 4 * stats.sem(np.asarray(result.regret))
    assert result.mean_regret().error == pytest.approx(error, rel=1e-4)
    assert pm.summarize(data).ci95[0] == pytest.approx(margin)
    assert pm.compare(KEY, family, {"a": pm.UCB()}, 200, 256).ci95["a"] == pytest.approx(margin)
    assert pm.regret_gradient(KEY, family, pm.UCB(), 200, 256, ()).regret.error == pytest.approx(
        error, rel=1e-4
    )
    for source in (data, result):
        band = pm.plots.regret_curves(source, pm.plots.new_figure()[1][0, 0]).collections[0]
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(
            float(result.regret.mean()) + margin, rel=1e-4
        )


def test_compare_pairs_the_runs_and_is_ready_for_latex():
    policies = {"UCB_1": pm.UCB(), "100% greedy": pm.UCB(0)}
    table = pm.compare(KEY, BANDIT, policies, 300, 16)
    first, second = (
        np.asarray(pm.simulate(KEY, BANDIT, p, 300, 16).regret, float) for p in policies.values()
    )
    low, high = stats.ttest_rel(first, second).confidence_interval()
    row = table.loc["UCB_1"]
    assert row["minus 100% greedy"] == pytest.approx((low + high) / 2)
    assert row["minus 100% greedy ci95"] == pytest.approx((high - low) / 2)
    assert (row["median"], row["worst"]) == (np.median(first), first.max())
    assert r"100\% greedy" in table.to_latex()
