import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmab_jax as pm
from tests.own import Optimist
from tests.own_parts import Autocorrelation, Greedy, LazyUCB
from tests.references import baselines as literal
from tests.references import paper
from tests.references.draws import policy_uniforms, reward_table

KEY, N, HORIZON, SIGMA = jax.random.key(5), 36, 400, 0.3
BANDIT = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.6, 0.2, 0.55], [0.8, 0.5, 0.1, 0.4]], SIGMA)
SEARCH = pm.PeakSearch(g=6, H=0.6, centre=True)


def staged(player, estimator=SEARCH):
    return pm.Staged(estimator, player, N, 5)


class StepByStep(pm.Staged):
    """Overriding `select` sends a policy through its own `init`, `select` and `update`."""

    def select(self, state, t, key):
        return super().select(state, t, key)


class Sized(pm.PeriodEstimator):
    """Gives 2, or `wrong` for an arm whose first reward is above 0.9."""

    wrong: float = 9.0

    def period(self, samples, sigma, max_period):
        return jnp.where(samples[0] > 0.9, self.wrong, 2)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize(
    ("player", "reference"),
    [
        (pm.PhaseUCB(exploration=1), lambda periods: literal.ucb(periods, SIGMA, 1)),
        (pm.PhaseThompson(), lambda periods: literal.thompson(periods, SIGMA)),
        (pm.PhaseSoftmax(), lambda periods: literal.phase_softmax(periods, SIGMA, 1)),
    ],
)
def test_pull_for_pull_with_periods_that_differ_by_run(player, reference):
    result = pm.simulate(KEY, BANDIT, staged(player), HORIZON, 3, record=True)
    assert len(np.unique(result.periods, axis=0)) > 1
    for run, pulls in enumerate(result.arms):
        rewards = reward_table(KEY, BANDIT, HORIZON, run)
        opening = (rewards[k * N : (k + 1) * N, k] for k in range(3))
        periods = [paper.algorithm_one(y - y.mean(), SIGMA, 6, 0.6, 5)[0] for y in opening]
        later = reference(periods)

        def choose(past, paid, draws, later=later):
            return len(past) // N if len(past) < 3 * N else later(past, paid, draws)

        assert result.periods[run].tolist() == periods
        assert (pulls == literal.play(choose, rewards, policy_uniforms(KEY, HORIZON, 3, run))).all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["step", "leap"])
def test_the_papers_parts_are_two_stage(engine, compilations):
    expected = pm.simulate(KEY, BANDIT, pm.TwoStage(H=0.5, delta=0.1), 60_000, 8, engine=engine)
    compilations.clear()
    policy = pm.Staged(pm.PeakSearch(H=0.5), pm.Tournament(0.1))
    chex.assert_trees_all_equal(
        pm.simulate(KEY, BANDIT, policy, 60_000, 8, engine=engine), expected
    )
    assert set(compilations) <= {"jit(_estimate)"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        (pm.PhaseEvidence(), pm.PhaseThompson()),
        (Autocorrelation(0.2), Greedy()),
        (SEARCH, LazyUCB()),
    ],
)
def test_shared_openings_jit_and_the_policys_own_methods_agree(parts):
    def play(cls, key=KEY):
        return pm.simulate(key, BANDIT, cls(*parts, N, 5), HORIZON, 4, engine="step")

    plain = play(pm.Staged)
    for other in (play(StepByStep), jax.jit(lambda key: play(pm.Staged, key))(KEY)):
        assert (other.pulls == plain.pulls).all() and (other.periods == plain.periods).all()
        assert np.allclose(other.curve, plain.curve, atol=1e-3) and plain.periods.max() > 1
    assert pm.check_policy(pm.Staged(*parts, 20, 5)) is None


@pytest.mark.slow
def test_a_users_schedule_leaps_to_what_stepping_gives():
    bandit, policy = BANDIT.replace(sigma=0.0), pm.Staged(pm.PhaseEvidence(), LazyUCB(), N, 5)
    step, leap = (pm.simulate(KEY, bandit, policy, 30_001, engine=x) for x in ("step", "auto"))
    assert leap.engine == "leap" and (leap.pulls == step.pulls).all()
    assert np.allclose(leap.curve, step.curve) and leap.periods.tolist() == [[2, 3, 4]]


@pytest.mark.slow
def test_late_rewards_reach_the_estimator_and_reports_show_when():
    bandit = BANDIT.replace(sigma=0.02)
    policy = staged(pm.PhaseUCB(), pm.PhaseEvidence())
    result = pm.simulate(KEY, bandit, policy, HORIZON, 2, delay=12, report=True)
    is_known = np.asarray(result.epochs) >= 3 * N + 12
    assert (result.reports["periods"][0] == np.where(is_known[:, None], [2, 3, 4], 1)).all()
    assert (result.regret - result.curve[:, is_known.argmax()] < 1).all()


def test_centring_makes_the_level_irrelevant():
    y = np.float32(np.resize([1.0, 0.0, 0.2], (1, 90)))
    searches = pm.PeakSearch(), pm.PeakSearch(centre=True)
    plain, centred = (jax.jit(x.periods, static_argnums=2) for x in searches)
    assert [int(f(y + c, 0.1, 4)[0]) for f in (plain, centred) for c in (0, 50)] == [3, 1, 3, 3]


@pytest.mark.slow
@pytest.mark.parametrize("cls", [pm.Staged, StepByStep])
@pytest.mark.parametrize("player", [pm.PhaseUCB(), pm.Tournament()])
def test_an_estimate_out_of_bounds_voids_its_run(cls, player):
    def regret(wrong):
        return pm.simulate(KEY, BANDIT, cls(Sized(wrong), player, N, 5), HORIZON, 12).regret

    starts = np.array([reward_table(KEY, BANDIT, 3 * N, run)[::N].diagonal() for run in range(12)])
    is_wrong = (starts > 0.9).any(axis=1)
    assert 0 < is_wrong.sum() < 12
    for found in (regret(6.0), regret(0.0), regret(2.5), jax.jit(regret)(6.0)):
        assert (np.isnan(found) == is_wrong).all()
    assert np.isfinite(regret(5.0)).all()


def test_check_policy_names_an_estimate_out_of_bounds():
    with pytest.raises(AssertionError, match="from 1 to its max_period"):
        pm.check_policy(staged(Greedy(), Sized()))


class Constant(pm.PeriodEstimator):
    def period(self, samples, sigma, max_period):
        return 24


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: staged(pm.UCB()), "UCB takes no periods"),
        (lambda: staged(Optimist()), "init reads problem.periods"),
        (lambda: staged(pm.PhaseUCB((2, 3, 4))), "without periods="),
        (lambda: staged(pm.SequentialElimination(2)), "takes no periods"),
        (lambda: staged(pm.TwoStage()), "stage one of its own"),
        (lambda: staged(pm.PhaseUCB), "player must be a Policy instance"),
        (lambda: pm.Staged(pm.PhaseUCB(), SEARCH), "estimator must be a PeriodEstimator"),
        (lambda: staged(pm.PhaseUCB(), Constant()), "gave 24.*which is 5"),
        (lambda: staged(pm.PhaseUCB()).replace(n=400), "more than the horizon"),
        (lambda: pm.Staged(pm.PeakSearch(g=2), pm.Tournament(), 300), r"pi \* U2"),
        (lambda: staged(pm.PhaseUCB()).replace(**{"player.exploration": -1}), "must be"),
        (lambda: staged(pm.PhaseUCB(exploration=[1, 2])), "player.exploration must be one"),
        (pm.PhaseUCB, "must be told its periods"),
        (pm.LcmUCB, "must be told its periods"),
        (pm.Tournament, r"write Staged\("),
    ],
)
def test_pairs_that_cannot_work(build, message):
    with pytest.raises(ValueError, match=message):
        pm.simulate(KEY, BANDIT, build(), 1000)


@pytest.mark.slow
@pytest.mark.computes_much
@pytest.mark.parametrize("level", [0, 10])
def test_it_has_a_tenth_of_the_regret_of_the_papers_policy(level):
    shape = pm.families.harmonic(KEY, 3, 0.3, instances=32)
    periods = np.tile([[2.0], [3.0], [4.0]], (32, 1, 1))
    bandit = shape.replace(periods=periods)
    papers = pm.simulate(KEY, bandit, pm.TwoStage(H=0.4), 200_000, 32).regret
    bandit = bandit.replace(levels=bandit.levels + level)
    ours = pm.simulate(
        KEY, bandit, pm.Staged(pm.PhaseEvidence(), pm.PhaseUCB()), 200_000, 32
    ).regret
    assert ours.mean() < papers.mean() / 10
