"""The states from which a batch's runs are stepped, and whether each run is valid."""

import numpy as np
from jax import Array
from jaxtyping import Bool

from pmab_jax.backends.programs import program
from pmab_jax.core.checks import SCALARS
from pmab_jax.core.pytree import domains, value_of, with_fields
from pmab_jax.core.streams import Stream
from pmab_jax.core.types import State, Values
from pmab_jax.engine.inputs import RunInputs
from pmab_jax.engine.plan import Plan
from pmab_jax.engine.request import are_valid
from pmab_jax.protocols.bandit import Bandit
from pmab_jax.protocols.policy import Policy
from pmab_jax.protocols.rewards import first_bandit_state


def first_states(plan: Plan, inputs: RunInputs) -> tuple[State, Bool[Array, " W"]]:
    """Where the policy allows it, all horizons share one program.

    Runs lie along the last axis, or along the first if the policy has a large state.
    """
    policy, plan = inputs.policy, plan._replace(spacing="even")
    if not plan.any_horizon:
        return _start(plan, inputs, None, {})
    defaults = _defaults(policy, plan)
    return _start(plan._replace(horizon=0), inputs, np.float32(plan.horizon), defaults)


def _defaults(policy: Policy, plan: Plan) -> dict[str, float]:
    """Those that are alike in all runs. Sigma is not, so what depends on it is left to `init`."""
    settled = policy.with_defaults(with_fields(plan.sizes_only, sigma=np.array(np.nan, np.float32)))
    values = {x: value_of(settled, x) for x in domains(policy) if value_of(policy, x) is None}
    return {k: float(x) for k, x in values.items() if isinstance(x, SCALARS) and not np.isnan(x)}


@program(static=1)
def _start(
    plan: Plan, inputs: RunInputs, horizon: Values | None, defaults: dict[str, float]
) -> tuple[State, Bool[Array, " W"]]:
    plan = plan if horizon is None else plan._replace(horizon=horizon)  # type: ignore[arg-type]

    def start(bandit: Bandit, policy: Policy) -> tuple[State, Array]:
        settled = with_fields(policy, **defaults) if defaults else policy
        return settled.init(plan.problem(bandit)), are_valid(bandit, policy, plan)

    return inputs.each(start, axis=0 if plan.large_state else -1)


@program(static=0)
def first_bandit_states(inputs: RunInputs, streams: Stream) -> State:
    """The first row of `streams` is for noise. Runs lie along the last axis."""
    noise = Stream(streams.high[0], streams.low[0])
    return inputs.each(lambda bandit, _, own: first_bandit_state(bandit, own), noise)
