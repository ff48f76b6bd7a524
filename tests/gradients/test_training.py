"""What optimizers are told, and which checkpoints belong to a call."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pmab_jax as pm
from pmab_jax.gradients import training

pytestmark = pytest.mark.slow
KEY = jax.random.key(11)
BANDIT = pm.PeriodicBandit.from_means([[0.9, 0.1], [0.2, 0.8]], 0.3)
STORED = Path(__file__).parents[1] / "stored"
SIGN = 1.0


class Table(pm.SampledPolicy):
    """With weights of zero, no edit shows in its play."""

    weights: jax.Array
    shift: int = pm.static(0)

    def init(self, problem):
        return jnp.float32(0)

    def probabilities(self, state, t):
        return jax.nn.softmax(SIGN * jnp.asarray(self.weights)[(t + self.shift) % 6])

    def update(self, state, t, arm, reward):
        return state


START = Table(np.zeros((6, 2), np.float32))


def train(optimizer, steps, policy=START, bandit=BANDIT, **options):
    return pm.tune(KEY, bandit, policy, 20, "weights", optimizer=optimizer, steps=steps, **options)


def noting(losses, optimizer):
    def update(slope, state, point, *, value, **_):
        jax.debug.callback(lambda x: losses.append(float(x)), value)
        return optimizer.update(slope, state, point)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def test_optimizers_get_the_real_loss_even_under_strict_promotion():
    trained, climbed = [], []
    with jax.numpy_dtype_promotion("strict"):
        found = train(noting(trained, optax.adam(0.3)), 12)
        worst = pm.worst_case(KEY, BANDIT, pm.UCB(), 20, optimizer=noting(climbed, optax.adam(0.1)))
        searched = pm.tune(KEY, BANDIT, pm.UCB(), 20, "exploration", steps=1)
    assert trained[0] == pytest.approx(1, abs=0.1) and trained[-1] < 0.1
    assert found.after.value < 0.1 * found.before.value and searched.gain.value >= 0
    assert climbed[0] == pytest.approx(1 - float(worst.before.value) / 20, abs=0.02)
    assert climbed[-1] == pytest.approx(1 - float(worst.after.value) / 20, abs=0.05)


def test_one_that_reads_the_loss_makes_headway():
    found = train(optax.polyak_sgd(50.0), 30)
    assert found.after.value < 0.3 * found.before.value


@pytest.mark.parametrize(
    "optimizer", [optax.adam, optax.lbfgs(), optax.lookahead(optax.sgd(0.1), 2, 0.5)]
)
def test_one_that_cannot_work_is_refused(optimizer):
    with pytest.raises(ValueError, match=r"optax\.adam"):
        train(optimizer, 2)
    with pytest.raises(ValueError, match=r"optax\.adam"):
        pm.worst_case(KEY, BANDIT, pm.UCB(), 20, optimizer=optimizer)


def test_a_checkpoint_belongs_to_its_static_fields_noise_and_code(tmp_path, monkeypatch):
    def resume(**changes):
        return train(optax.adam(0.5), 3, checkpoint=tmp_path / "file", **changes)

    resume()
    before = (tmp_path / "file").read_bytes()
    with pytest.raises(ValueError, match="see its shift"):
        resume(policy=START.replace(shift=1))
    with pytest.raises(ValueError, match="see its bandit's noise"):
        resume(bandit=BANDIT.replace(noise="uniform"))
    monkeypatch.setitem(globals(), "SIGN", -1.0)
    with pytest.raises(ValueError, match="see its code"):
        resume()
    monkeypatch.setattr("pmab_jax.sweeps.fingerprint.libraries", lambda: "another release")
    with pytest.raises(ValueError, match="now play otherwise"):
        resume()
    assert (tmp_path / "file").read_bytes() == before


def resume_softmax(checkpoint, steps=3):
    bandit = pm.PeriodicBandit.from_means([[0.7, 0.3], [0.6, 0.25, 0.55]], 0.3)
    options = {"optimizer": optax.adam(0.5), "steps": steps, "runs": 8, "checkpoint": checkpoint}
    return pm.tune(KEY, bandit, pm.PhaseSoftmax((2, 3), 30.0), 50, "temperature", **options).policy


@pytest.mark.parametrize("name", ["tuning-v1.npz", "tuning-v2.npz"])
def test_a_stored_checkpoint_resumes_without_training_again(name, tmp_path, monkeypatch):
    monkeypatch.delattr(training, "mean_slopes")
    policy = resume_softmax(shutil.copy(STORED / name, tmp_path))
    assert policy.temperature == pytest.approx(7.01863, rel=1e-5)


def test_training_on_from_version_1_says_what_was_not_checked(tmp_path):
    with pytest.warns(UserWarning, match="neither static fields nor code"):
        assert resume_softmax(shutil.copy(STORED / "tuning-v1.npz", tmp_path), 4).temperature < 7
