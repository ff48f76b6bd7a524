"""Every kind of study goes through one dispatcher, which halves a batch that does not fit."""

import jax
import numpy as np
import pytest

import pmab_jax as pm
from pmab_jax.engine import dispatch
from pmab_jax.sweeps import executors
from tests.sweeps.small import BANDIT

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "study",
    [
        lambda: pm.simulate(KEY, BANDIT, pm.UCB(), 50, 24).reward,
        lambda: pm.sweep(BANDIT, pm.UCB(), 50, 12, {"exploration": [1, 2, 3, 4]}).reward,
        lambda: pm.identification_sweep(BANDIT, 64, 12, {"H": [0.2, 0.5, 2]}).missed,
        lambda: pm.regret_over_H(KEY, BANDIT, pm.TwoStage(), 9000, 12).at([0.2, 0.5, 2]),
    ],
    ids=["simulate", "sweep", "identification_sweep", "regret_over_H"],
)
def test_a_batch_that_does_not_fit_is_halved(study, monkeypatch):
    def on_a_small_device(key, batches, job, progress=None):
        def attempt(key, batch, device):
            widths.append(batch.width)
            if batch.width > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return job(key, batch, device)

        return usual(key, batches, attempt, progress)

    monkeypatch.setattr("pmab_jax.engine.batches.cores", lambda: 2)
    expected, usual, widths, most = np.asarray(study()), dispatch.dispatch, [], 6
    for module in (dispatch, executors):
        monkeypatch.setattr(module, "dispatch", on_a_small_device)
    assert (np.asarray(study()) == expected).all() and np.ptp(expected) > 0
    assert max(widths) > 6 >= widths[-1]
    most = 0
    with pytest.raises(MemoryError, match="does not fit"):
        study()
