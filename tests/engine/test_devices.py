"""Work passes between devices, and fits the memory of an accelerator that is only described."""

import contextlib
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import pmab_jax as pm
from pmab_jax.backends import devices, workers
from pmab_jax.engine import batches, dispatch
from pmab_jax.engine.request import prepare
from pmab_jax.sweeps import executors, fingerprint
from pmab_jax.sweeps.payloads import Packer, unpack
from tests.own import Optimist
from tests.sweeps.small import BANDIT

KEY = jax.random.key(0)


class Hopeful(pm.IndexPolicy):
    """Its inherited `update` takes another form on an accelerator."""

    hope: float = 1.0

    def index(self, arm, t):
        return arm.mean + self.hope / jnp.sqrt(arm.count)


@pytest.fixture(params=["to the accelerator", "to the CPU"])
def there_and_back(request, on_accelerator):
    places = [contextlib.nullcontext, on_accelerator]
    return places[:: 1 if request.param == "to the accelerator" else -1]


@pytest.mark.slow
@pytest.mark.parametrize("policy", [Hopeful((2, 3)), Optimist()])
def test_a_folder_grows_on_another_device(policy, there_and_back, tmp_path):
    first, second = there_and_back
    with first():
        pm.sweep(BANDIT, policy, 300, 8, {"hope": [1, 2]}, out=tmp_path)
    with second():
        grown = pm.sweep(BANDIT, policy, 300, 12, {"hope": [1, 2, 3]}, out=tmp_path)
    whole = pm.sweep(BANDIT, policy, 300, 12, {"hope": [1, 2, 3]})
    xr.testing.assert_allclose(grown.regret, whole.regret, rtol=1e-4)


@pytest.mark.slow
def test_a_checkpoint_resumes_on_another_device(there_and_back, tmp_path):
    def tuned(steps, **options):
        policy = Hopeful((2, 3))
        return pm.tune(KEY, BANDIT, policy, 60, "hope", runs=16, steps=steps, **options)

    first, second = there_and_back
    with first():
        begun = tuned(3, checkpoint=tmp_path / "state.npz")
    with second():
        resumed = tuned(3, checkpoint=tmp_path / "state.npz")
    assert resumed.policy.hope == begun.policy.hope != 1


def test_a_worker_on_another_device_accepts_a_users_class(there_and_back):
    first, second = there_and_back
    with first():
        request = prepare(BANDIT, Hopeful((2, 3)), 50, 2)
        job, payloads = Packer(bytes).pack(
            batches.cut({0: request}, range(2), batches.Capacity.here())
        )
    with second():
        received = unpack(job, payloads)
    assert received[0].requests[0].plan.code.digest == request.plan.code.digest != ""


@pytest.mark.parametrize(
    ("horizon", "origin", "early_share", "shift", "agrees"),
    [
        (10**6, "another device", 1.0, 0, True),
        (10**6, "this device", 1.0, 0, False),
        (2000, "another device", 1.0, 0, False),
        (10**6, "another device", 0.3, 0, False),
        (10**6, "another device", 1.0, 30, False),
    ],
)
def test_long_runs_from_another_device_must_begin_alike_and_end_within_their_noise(
    horizon, origin, early_share, shift, agrees
):
    stored, again = np.random.default_rng(0).normal(100, 10, (2, 3, 32))
    again[:2] += shift
    again[2, : int(32 * early_share)] = stored[2, : int(32 * early_share)]
    made_by = {fingerprint.versions() if origin == "this device" else origin}
    assert fingerprint.agree(again, stored, horizon, made_by) == agrees


def test_the_caller_of_an_executor_stays_on_the_host(monkeypatch):
    seen, cut = [], executors._cut
    monkeypatch.setattr(
        executors, "_cut", lambda *x: seen.append(jax.default_device.value) or cut(*x)
    )
    with ThreadPoolExecutor(1) as pool:
        pm.sweep(BANDIT, pm.UCB(), 50, 2, [{}], executor=pool)
    assert [device.platform for device in seen] == ["cpu"]


@pytest.mark.parametrize("policy", [pm.TwoStage(), pm.PhaseUCB((2, 3)), pm.HarmonicThompson()])
def test_the_batches_in_flight_of_a_million_runs_take_a_third_of_the_free_memory(
    policy, monkeypatch
):
    request, free = prepare(BANDIT, policy, 10**6, 10**6), 20 * 2**30
    stats = {"bytes_limit": 3 * free, "bytes_in_use": 2 * free}
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(workers, "cores", lambda: 16)
    for module in (workers, batches):
        monkeypatch.setattr(module, "usable_devices", lambda: [card])
    cuts = batches.cut({0: request}, range(10**6), batches.Capacity.here())
    assert sum(batch.size for batch in cuts) == 10**6
    assert workers.worker_count() * max(x.width for x in cuts) * request.bytes_a_run <= free / 3


def test_room_is_claimed_before_a_large_batch_starts(monkeypatch):
    def empty(shape, dtype, device):
        claimed.append(np.prod(shape))
        return jnp.zeros(())

    claimed, card = [], types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**36})
    monkeypatch.setattr(jnp, "empty", empty)
    for size in (2**20, 3 * 2**30):
        workers.claim_room(card, size)
    workers.claim_room(jax.devices("cpu")[0], 2**40)
    assert claimed == [2**32]


@pytest.mark.parametrize(
    ("message", "is_halved"), [("INTERNAL: Failed to create cuFFT plan", True), ("INTERNAL", False)]
)
def test_an_fft_without_workspace_halves_its_batch(message, is_halved):
    def job(key, batch, device):
        if batch.width > 2:
            raise jax.errors.JaxRuntimeError(message)
        return batch.size

    capacity = batches.Capacity(1, devices.ACCELERATOR, 2**30)
    cuts = batches.cut({0: prepare(BANDIT, pm.TwoStage(), 10**4, 8)}, range(8), capacity)
    with contextlib.nullcontext() if is_halved else pytest.raises(jax.errors.JaxRuntimeError):
        assert [size for _, size in dispatch.dispatch(KEY, cuts, job)] == [2] * 4
