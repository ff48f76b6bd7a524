"""A script that tries each entry point under each of JAX's transformations, on two devices."""

import sys

import jax

jax.config.update("jax_num_cpu_devices", 2)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.sharding import Mesh, NamedSharding  # noqa: E402
from jax.sharding import PartitionSpec as P  # noqa: E402

import pmab_jax as pm  # noqa: E402

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY)
BANDIT = pm.families.sinusoids(KEY, (2, 3), 0.2)
BATCH = pm.families.sinusoids(KEY, (2, 3), 0.2, instances=4)
AUTO, EXPLICIT = Mesh(jax.devices(), ("d",)), jax.make_mesh((2,), ("d",))


def gradient(policy_at, key, bandit):
    # A sum over the key makes the parameter each device's own, whose gradient is not pooled.
    own = 1 + 0 * jax.random.uniform(key)
    return jax.grad(lambda x: pm.expected_regret(key, bandit, policy_at(x), 30, 4))(own)


def mean_regret(policy, horizon):
    return lambda key, bandit: pm.simulate(key, bandit, policy, horizon, 4).regret.mean()


ENTRIES = {
    "step": mean_regret(pm.PhaseUCB((2, 3)), 60),
    "beta": mean_regret(pm.BetaThompson(low=-1, high=2), 60),
    "leap": mean_regret(pm.TwoStage(20, max_period=3), 2000),
    "expected": lambda key, bandit: pm.expected_regret(key, bandit, pm.UCB(), 60, 4),
    "score": lambda *given: gradient(lambda x: pm.PhaseSoftmax((2, 3), x), *given),
    "differences": lambda *given: gradient(pm.UCB, *given),
}


def by_key(entry):
    return jax.vmap(lambda key: entry(key, BANDIT))


def shard_map(entry):
    each = jax.shard_map(
        lambda keys: entry(keys[0], BANDIT)[None], mesh=AUTO, in_specs=P("d"), out_specs=P("d")
    )
    return jax.jit(each)(KEYS)


def shard_map_of_vmap(entry):
    with jax.set_mesh(EXPLICIT):
        return jax.jit(jax.shard_map(by_key(entry), out_specs=P("d")))(jax.device_put(KEYS, P("d")))


def explicit_keys(entry):
    with jax.set_mesh(EXPLICIT):
        return jax.jit(by_key(entry))(jax.device_put(KEYS, P("d")))


def automatic_keys(entry):
    return jax.jit(by_key(entry), in_shardings=NamedSharding(AUTO, P("d")))(KEYS)


def explicit_batch(entry):
    with jax.set_mesh(EXPLICIT):
        return jax.jit(entry)(KEY, jax.device_put(BATCH, P("d")))


def plain_under_a_mesh(entry):
    with jax.set_mesh(EXPLICIT):
        return entry(KEY, jax.device_put(BATCH, P("d")))


def batch_in_shard_map(entry):
    def each(keys):
        return entry(keys[0], BATCH)[None]

    keys = jnp.stack([KEY, KEY])
    return jax.jit(jax.shard_map(each, mesh=AUTO, in_specs=P("d"), out_specs=P("d")))(keys)[0]


def steady(second):
    class Steady(pm.Bandit):
        def mean(self, t):
            return jnp.array([0.5, second])

        def repeats_every(self):
            return 1

    return Steady(0.2)


def check(entry):
    expected = [entry(key, BANDIT) for key in KEYS]
    for way in (shard_map, shard_map_of_vmap, explicit_keys, automatic_keys):
        np.testing.assert_allclose(way(entry), expected, rtol=1e-3, err_msg=way.__name__)
    for way in (explicit_batch, plain_under_a_mesh, batch_in_shard_map):
        np.testing.assert_allclose(way(entry), entry(KEY, BATCH), rtol=1e-3, err_msg=way.__name__)
    seconds = [0.25, 0.625]
    captured = jax.jit(jax.vmap(lambda x: entry(KEY, steady(x))))(jnp.array(seconds))
    np.testing.assert_allclose(captured, [entry(KEY, steady(x)) for x in seconds], rtol=1e-3)


def check_data_parallel():
    def regrets(x, keys):
        policy = pm.PhaseSoftmax((2, 3), x)
        return jax.vmap(lambda key: pm.expected_regret(key, BANDIT, policy, 30, 4))(keys)

    shared = jax.shard_map(regrets, mesh=AUTO, in_specs=(P(), P("d")), out_specs=P("d"))
    slopes = [jax.jit(jax.grad(lambda x, f=f: f(x, KEYS).mean()))(1.0) for f in (shared, regrets)]
    np.testing.assert_allclose(*slopes, rtol=1e-3)


if __name__ == "__main__":
    check(ENTRIES[sys.argv[1]]) if sys.argv[1] in ENTRIES else check_data_parallel()
