import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.special import ndtri

import pmab_jax as pm
from experiments import hard_tables
from pmab_jax.policies.seasonal import covariances, waves
from pmab_jax.policies.seasonal.constants import Constants
from pmab_jax.policies.seasonal.lock_in import spot_check_chances
from pmab_jax.policies.seasonal.pull_memory import Memory
from pmab_jax.policies.seasonal.residuals import CHUNK, Pulls
from pmab_jax.policies.seasonal.reward_scale import Scale
from pmab_jax.protocols.problem import Problem
from tests.references.draws import policy_uniforms
from tests.references.harmonic import KINDS, Filter, harmonic_thompson, unit_and_variety

KEY, STEPS = jax.random.key(4), 3000
T = np.arange(STEPS)[:, None]
MEANS = [0.5, 0.5, 0.45] + 0.3 * np.cos(2 * np.pi * T / [7.3, 11.36, 7.3] + [0, 1, 3])
NOISE = np.random.default_rng(0).normal(size=MEANS.shape)
TOLD, LEARNING = pm.HarmonicThompson((7.3, 11.36)), pm.HarmonicThompson()


def pulls(policy, table, steps=STEPS, runs=4):
    """Calls with the same sizes share a compilation."""
    bandit = pm.ReplayBandit.from_array(table, 0.1)
    return np.asarray(pm.simulate(KEY, bandit, policy, steps, runs, record=True).arms)


def regrets(policy, means, table):
    return means.max(axis=1).sum() - means[T.T, pulls(policy, table)].sum(axis=1)


@pytest.mark.parametrize(
    ("policy", "table", "steps"),
    [
        (TOLD, MEANS + 0.2 * NOISE, 400),
        (TOLD, 1.0 * (ndtri(MEANS / 4) > NOISE), 400),
        (LEARNING, MEANS + 0.15 * NOISE, 140),
        (LEARNING, 1.0 * (ndtri(0.3 + 0.28 * np.cos(2 * np.pi * T / [2, 5, 3])) > NOISE), 100),
        (LEARNING, MEANS + [0.3, 0, 0] + 0.1 * NOISE.cumsum(axis=0), 70),
    ],
)
@pytest.mark.quick_cases(0)
def test_agrees_with_the_literal_version(policy, table, steps):
    made = pulls(policy, table, 400, 2)[1, :steps]
    normals = ndtri(policy_uniforms(KEY, steps, 3, run=1))
    told = policy.seasons and list(waves.told_frequencies(policy.seasons).items())
    assert (harmonic_thompson(table, made, normals, told) == made).all()


@pytest.mark.parametrize("size", [4, 10, 40])
@pytest.mark.quick_cases(1)
def test_packed_covariances_agree_with_whole_ones(size):
    random, used = np.random.default_rng(size), np.arange(size) < size - 1
    roots = np.float32(random.normal(size=(3, 2, size, size)) * used[:, None])
    whole, x = roots @ roots.swapaxes(2, 3), np.float32(random.normal(size=size))
    kept, added, step = np.float32(random.normal(size=(3, 2, size)) * used)

    @jax.jit
    def fast(table, arm, x):
        changed = covariances.narrowed(covariances.aged(table, arm, kept, added), arm, step)
        spread = covariances.quadratic_terms(table[arm, 0], x).sum()
        return covariances.times(table, arm, x), spread, changed

    product, spread, changed = fast(covariances.packed(whole), 2, x[covariances.wrapping(size)])
    assert np.allclose(product, whole[2] @ x, atol=1e-3)
    assert spread == pytest.approx(x @ whole[2, 0] @ x, rel=1e-4)
    for own, k, a, s in zip(whole[2], kept, added, step, strict=True):
        own[:] = np.diag(k) @ own @ np.diag(k) + np.diag(a) - np.outer(s, s)
    assert np.allclose(changed, covariances.packed(whole), atol=1e-3)


@pytest.mark.parametrize("gaps", [[0, 0, 1], [1] * 60 + [100, 255, 256, 700]])
@pytest.mark.slow
def test_putting_off_ageing_changes_no_filter(gaps):
    random, agent = np.random.default_rng(3), pm.Agent(TOLD, 1, 10**6)
    steps, rewards = random.choice(gaps, 600).cumsum(), 3 + random.normal(size=600)
    agent.observe(steps, 0 * steps, rewards)
    told = list(waves.told_frequencies(TOLD.seasons).items())
    literal = [Filter(told, *kind) for kind in KINDS]
    for count, (t, reward) in enumerate(zip(steps, rewards, strict=True), 1):
        seen = rewards[:count]
        for one in literal:
            one.learn(t, reward, *unit_and_variety([seen]), seen.min(), seen.mean())
    evidence = [one.evidence - literal[0].evidence for one in literal]
    assert np.allclose(agent._state.filters.evidence[0], evidence, rtol=2e-3, atol=0.05)


@pytest.mark.slow
def test_a_belief_has_a_gradient_in_the_rewards():
    policy = pm.HarmonicThompson(7)

    @jax.jit
    def belief(rewards):
        def learn(state, pull):
            return policy.update(state, pull[0], pull[0] // 200 % 2, pull[1]), None

        first = policy.init(Problem(2, 2000, jnp.float32(0.1)))
        state = jax.lax.scan(learn, first, (100 * jnp.arange(12), rewards))[0]
        return policy.beliefs(state, 1200)[0][1]

    rewards, direction = np.float32(NOISE[:12, :2].T)
    change = (belief(rewards + 0.01 * direction) - belief(rewards - 0.01 * direction)) / 0.02
    assert abs(change) > 0.1 and np.isclose(jax.grad(belief)(rewards) @ direction, change, 0.02)


@pytest.mark.slow
@pytest.mark.computes_much
def test_learns_lengths_that_are_not_whole():
    table = MEANS + 0.3 * NOISE
    assert regrets(LEARNING, MEANS, table).max() < 90  # the best fixed arm has over 600
    agent, arms = pm.Agent(LEARNING, 3, 10**6), np.random.default_rng(1).integers(3, size=STEPS)
    agent.observe(T.ravel(), arms, table[T.ravel(), arms])
    lengths = LEARNING.report(agent._state)["lengths"]
    assert np.allclose(lengths, [7.3, 11.36, 7.3], rtol=1e-3) and agent.periods == [7, 11, 7]


@pytest.mark.parametrize("policy", [TOLD, LEARNING])
@pytest.mark.slow
@pytest.mark.computes_much
def test_follows_a_switch_and_finds_an_arm_first_seen_at_night(policy):
    switching = np.where(T < 1000, [1, 0.5, 0], [0.4, 1, 0])
    assert regrets(policy, switching, switching + 0.1 * NOISE).max() < 100
    night = np.c_[np.maximum(-9 * np.sin(2 * np.pi * T / 11.36), 0), 2 + 0 * T, 1 + 0 * T]
    assert regrets(policy, night, night + 0.05 * NOISE).max() < 600  # never finding it costs 5,800


@pytest.mark.slow
@pytest.mark.computes_much
def test_no_run_that_is_told_the_season_misses_an_arm_first_seen_at_night():
    rewards = hard_tables.seen_at_night(np.random.default_rng(7)).rewards
    share_of_best = (pulls(TOLD, rewards, 400, 32) == 0).mean(axis=1)
    assert share_of_best.min() > 0.2  # it is the best at 43% of the steps


@pytest.mark.parametrize(("scale", "shift"), [(1e12, -3e13), (1e-9, 1e-8)])
def test_shifting_and_scaling_change_nothing(scale, shift):
    table = MEANS + 0.2 * NOISE
    assert (pulls(TOLD, table, 400) == pulls(TOLD, table * scale + shift, 400))[:, :300].all()


@pytest.mark.slow
def test_skipping_keeps_the_phase_and_the_choice_when_nothing_drifts():
    agent = pm.Agent(pm.HarmonicThompson(7.5), 2, 10**9)
    for t in range(600):
        agent.update(np.cos(2 * np.pi * t / 7.5 + np.pi * agent.select()) + 0.05 * NOISE[t, 0])
    agent.skip(15 * 10**6)
    assert agent.beliefs().mean[0] == pytest.approx(1, abs=0.1) and agent.select() == 0


def test_skipping_keeps_the_phase_and_raises_the_doubt():
    agent, drift = pm.Agent(pm.HarmonicThompson(7.5), 2, 10**9), 0.1 * np.sin(T[:, 0] / 40)
    for t in range(600):
        wave = np.cos(2 * np.pi * t / 7.5 + np.pi * agent.select())
        agent.update(wave + drift[t] + 0.01 * NOISE[t, 0])
    before = agent.beliefs()
    agent.skip(15 * 10**6)
    after = agent.beliefs()
    assert after.mean == pytest.approx([1, -1], abs=0.2)
    assert (after.std > 1.2 * before.std).all()


@pytest.mark.slow
@pytest.mark.computes_much
def test_a_long_run_stays_sound_when_its_waves_cannot_be_told_apart():
    bandit = pm.PeriodicBandit.from_means([[0.6], [0.4]], 0.1)
    result = pm.simulate(KEY, bandit, pm.HarmonicThompson(1e7), 100_000, 2)
    assert result.regret.max() < 30


@pytest.mark.slow
@pytest.mark.computes_much
def test_learnt_lengths_still_serve_long_after_the_memory_is_full():
    bandit = pm.families.harmonic(jax.random.key(34), 3, 0.2, instances=2)
    curve = np.asarray(pm.simulate(KEY, bandit, LEARNING, 300_000, 2).curve)
    assert (curve[:, -1] < 2 * curve[:, 49]).all()  # the second half costs less than the first


def test_a_full_memory_keeps_the_newest_pulls_in_order():
    memory = Memory(*jnp.zeros((3, 8), jnp.int32), jnp.int32(0), jnp.int32(32))
    add = jax.jit(Memory.add)
    for t in range(13):
        memory = add(memory, jnp.int32(t), jnp.int32(t % 3), jnp.int32(-t))
    assert memory.steps[memory.place(np.arange(8))].tolist() == list(range(5, 13))
    assert (memory.rows, memory.wait) == (8, 19)


def test_a_search_spans_the_pulls_that_are_recent_enough():
    size, count = 4 * CHUNK, 2 * CHUNK + 5
    steps = np.zeros(size, np.int32)
    steps[:count] = 1000 + np.random.default_rng(0).permutation(count)
    steps[3] = 0
    memory = Memory(steps, 0 * steps, np.float32(steps), np.int32(count), np.int32(0))
    for now in (1000 + count, 1010 + size):
        ages = now - steps[:count]
        found = jax.jit(Pulls.of)(memory, Scale.start(1), np.int32(now))[0]
        assert (found.span, found.counts) == (ages[ages < size].max() + 1, (ages < size).sum())


@pytest.mark.parametrize("arms", [2, 20])
def test_arms_that_show_no_wave_share_one_allowance_of_spot_checks(arms):
    scale = Scale.start(arms)._replace(pulls=np.full(arms, 1000 // arms, np.int32))
    chances = jax.jit(spot_check_chances)(Constants(), scale, np.float32(np.arange(arms) > 0))
    assert chances[0] == 0 and np.allclose(chances[1:], 4 / 1001 / (arms - 1))


def test_reviews_fall_only_where_an_accelerator_asks_for_them():
    memory, counts = Memory.start(), []
    after_review = jax.jit(Memory.after_review)
    while memory.filled < 10**6:
        counts.append(int(memory.filled + memory.wait))
        memory = after_review(memory._replace(filled=np.int32(counts[-1]), wait=np.int32(0)))
    assert all(x % (16 if x <= 1024 else 512) == 0 for x in counts)
    assert np.diff(counts).min() > 0 and np.diff(counts).max() < len(memory.steps) / 2


@pytest.mark.parametrize("pulls", [2**16, 2**18])
def test_one_review_is_the_last_before_each_multiple(pulls):
    review = jax.jit(lambda x: (x.reaches_multiple(jnp.int32(pulls)), x.after_review().wait))
    memory, count, multiples = Memory.start(), 32, []
    while count < 2**20:
        is_last, wait = review(memory._replace(filled=np.int32(count), wait=np.int32(0)))
        multiples += [count // pulls + 1] * int(is_last)
        count += int(wait)
    assert multiples == list(range(1, 2**20 // pulls + 1))


def test_a_day_inside_a_week_gets_all_its_harmonics_and_the_side_bands():
    lengths = {round(1 / x, 2) for x in waves.told_frequencies((24, 168))}
    assert lengths.issuperset([*(round(24 / j, 2) for j in range(1, 13)), 168, 84, 28, 21])


@pytest.mark.parametrize(
    ("family", "least"),
    [("spikes", 0.88), ("empty_nights", 0.8), ("dominant_arm", 0.88), ("sparse_arm", 0.9)],
)
@pytest.mark.slow
@pytest.mark.computes_much
def test_counts_with_sharp_seasons_or_lopsided_arms(family, least):
    for seed in range(100, 104):
        means, rewards, seasons = getattr(hard_tables, family)(np.random.default_rng(seed))
        made = pulls(pm.HarmonicThompson(seasons), rewards, len(means), 2)
        gains = means[np.arange(len(means)), made] - means.mean(axis=1)
        assert gains.sum(axis=1).min() > least * (means.max(axis=1) - means.mean(axis=1)).sum()


@pytest.mark.parametrize(("policy", "without_the_rule"), [(TOLD, 0.664), (LEARNING, 0.635)])
@pytest.mark.slow
@pytest.mark.computes_much
def test_allowing_for_shared_drift_pays_in_shared_weather(policy, without_the_rule):
    scores = []
    for seed in range(100, 116):
        table = hard_tables.shared_weather(np.random.default_rng(seed)).rewards[:STEPS, :3]
        possible = (table.max(axis=1) - table.mean(axis=1)).sum()
        scores.append(1 - regrets(policy, table, table) / possible)
    assert np.mean(scores) > without_the_rule + 0.02  # three standard errors


@pytest.mark.slow
@pytest.mark.computes_much
def test_a_learner_tries_by_day_an_arm_that_it_pulled_only_on_empty_nights():
    is_day = T % 24 >= 12
    made = pulls(LEARNING, np.random.default_rng(0).poisson(is_day * [4, 8, 12]))
    assert (made[:, (is_day & (T >= 1500))[:, 0]] == 2).mean(axis=1).min() > 0.9


@pytest.mark.slow
@pytest.mark.computes_much
def test_learns_a_faint_wave_in_clicks_whose_period_is_not_whole_and_stays_in_step():
    faint = [[(11.36, 0.008, 2 * np.pi * arm / 3)] for arm in range(3)]
    bandit = pm.HarmonicBandit.from_waves([0.02] * 3, faint, 0.14, "bernoulli")
    result = pm.simulate(KEY, bandit, LEARNING, 10**6, 4)
    assert result.curve[:, 19].mean() < 690  # told the period it has about 230, and blind 1,320
    assert result.regret.mean() < 1100  # blind, 6,600


@settings(max_examples=100)
@given(st.lists(st.floats(2, 1e6), min_size=1, max_size=14))
def test_every_season_that_is_told_gets_its_wave(seasons):
    shares = waves.told_frequencies(seasons)
    assert sum(shares.values()) == pytest.approx(1) and 0 < min(shares) <= max(shares) <= 0.5
    assert all(np.isclose(list(shares), 1 / season).any() for season in seasons)


def test_the_cosine_is_accurate():
    angles = np.random.default_rng(0).integers(-(2**31), 2**31, 10_000).astype(np.int32)
    assert np.allclose(waves.cosine(angles), np.cos(angles * np.pi / 2**31), rtol=0, atol=1e-6)


@pytest.mark.parametrize("seasons", [(1.5,), "daily", [[24]], (np.nan,), range(2, 99), (None,)])
def test_bad_seasons(seasons):
    with pytest.raises(ValueError, match="seasons must be"):
        pm.HarmonicThompson(seasons)


@pytest.mark.slow
@pytest.mark.computes_much
def test_returns_to_a_former_leader_after_all_arms_have_grown():
    growth = 1 + 30 / (1 + np.exp((1000 - T) / 60))
    # The best arm is out of order for a spell, just before the growth.
    means = growth * np.where((T > 600) & (T < 800), [0.2, 0.8, 0.5], [1, 0.8, 0.5])
    lost = regrets(TOLD, means, means * (1 + 0.1 * NOISE))
    assert lost.mean() < 5000 and lost.max() < 8000  # never returning costs 12,400


@pytest.mark.slow
@pytest.mark.computes_much
def test_no_starting_hour_locks_it_in_on_the_fremont_bridge(real_data):
    table = np.asarray(pm.read_table(real_data / "fremont_bridge.csv").rewards)
    policy = pm.HarmonicThompson((24, 168))
    for start in range(0, 24, 3):
        rows = table[start : start + 12_000]
        earned = pm.simulate(KEY, pm.ReplayBandit.from_array(rows, 50.0), policy, 12_000, 2).reward
        uniform = rows.mean(axis=1).sum()
        assert (earned.min() - uniform) / (rows.max(axis=1).sum() - uniform) > 0.55


@pytest.mark.slow
@pytest.mark.computes_much
def test_learns_a_season_in_clicks_and_keeps_it_long_after_the_memory_is_full():
    bandit = pm.PeriodicBandit.from_means([[0.04, 0.01], [0.02]], 0.14, "bernoulli")
    result = pm.simulate(KEY, bandit, LEARNING, 200_000, 4)
    assert (result.periods[:, 0] == 2).all()
    assert result.regret.mean() < 3 * 17.3  # the mean of PhaseThompson, told the period
    assert result.regret.max() < 120  # the best fixed arm has 1,000


@pytest.mark.slow
@pytest.mark.computes_much
def test_a_settled_model_gives_way_to_a_season_that_begins_late():
    random, steps = np.random.default_rng(2), np.arange(24_000)
    agent, arms = pm.Agent(LEARNING, 3, 10**6), random.integers(3, size=len(steps))
    lengths = np.where(arms == 0, 24, np.where((arms == 1) & (steps > 12_000), 11.36, np.inf))
    rewards = 0.08 * np.cos(2 * np.pi * steps / lengths) + 0.3 * random.normal(size=len(steps))
    agent.observe(steps[:12_000], arms[:12_000], rewards[:12_000])
    assert LEARNING.report(agent._state)["lengths"][0] == pytest.approx(24, abs=1e-5)
    agent.observe(steps[12_000:], arms[12_000:], rewards[12_000:])
    assert np.allclose(LEARNING.report(agent._state)["lengths"][:2], [24, 11.36], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.computes_much
def test_the_leaders_drift_does_not_fill_the_model_with_waves():
    steps, agent = np.arange(2000), pm.Agent(LEARNING, 3, 10**6)
    arms = np.where(steps % 20, 0, 1 + steps // 20 % 2)
    drift = lfilter([1], [1, -0.95], NOISE, axis=0)
    agent.observe(steps, arms, drift[steps, arms])
    assert (agent._state.findings.frequencies > 0).sum() <= 3  # of 12
