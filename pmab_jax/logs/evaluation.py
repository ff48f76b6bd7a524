"""What other policies would have earned on a log."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pmab_jax.core.checks import whole_number
from pmab_jax.core.types import FilePath
from pmab_jax.logs.advice import warnings_about_rewards
from pmab_jax.logs.calendar import StepLength, Zone, calendar_of
from pmab_jax.logs.log import Log, as_log
from pmab_jax.protocols.policy import Policy

if TYPE_CHECKING:
    import pandas as pd


def evaluate(
    log: "Log | FilePath | pd.DataFrame",
    policies: Policy | str | Sequence[Policy | str] | Mapping[str, Policy | str | Sequence[str]],
    *,
    chance: str | None = None,
    step: StepLength = None,
    period: int | None = None,
    zone: Zone = None,
    minimize: bool = False,
    seed: int = 0,
    **options: Any,
) -> "pd.DataFrame":
    """Estimate the mean reward of a pull that each policy would have had on a log.

    A fixed plan is scored by self-normalised inverse propensities, and by a doubly robust estimate.
    A learning policy is replayed on the log's own clock, and sees about one row in K.

    Args:
        log: a `Log`, or a file or data frame for `read_log`.
        policies: one, a list, or a dictionary by name. Each is a `Policy`; a name that `pmab run`
            takes; "always:ARM"; "plan:A,B,C", which cycles from step 0; "advice", the plan of
            `advise`; or "logged". In a dictionary a list of arms' labels is a plan too.
        chance: the column of logging chances; or "shares", to estimate them from the arms' shares
            over time. With no such column they are taken as uniform, if the log bears that out.
        step: a step's length, as for `advise`. Step 0 begins on the Monday of the first week.
        period: the steps in a cycle, as for `advise`.
        zone: the local clock's zone, as for `advise`.
        minimize: whether the rewards are costs, which a learning policy then tries to lower.
            Default False.
        seed: for the policies' draws, the rejection sampling and the halves of the log. Default 0.
        **options: those of `read_log`.

    Returns:
        A row for each policy: the `method`, the `reward`, its 95% interval from `low` to `high` and
        half its width `ci95`, the `rows` used and the `effective_rows`; and for a fixed plan
        `doubly_robust` with its own interval. `attrs["notes"]` has assumptions and warnings.

    Raises:
        ValueError: if the log has no chances and is plainly not uniform, or a policy needs one
            reward at every step.

    Example:
        >>> import pandas as pd
        >>> import pmab_jax as pm
        >>> log = pd.DataFrame({"arm": ["a", "b"] * 50, "reward": [1, 0, 1, 1] * 25})
        >>> pm.evaluate(log, ["always:b", "uniform"]).reward.tolist()
        [0.5, 0.75]
    """
    import pandas as pd

    from pmab_jax.logs.logging_chances import logging_chances
    from pmab_jax.logs.scoring import Scorer, name_of

    log = as_log(log, options | ({} if chance in (None, "shares") else {"chance": chance}))
    if not isinstance(policies, Mapping):
        listed: list = list(policies) if isinstance(policies, list | tuple) else [policies]
        policies = {name_of(x): x for x in listed}
        if len(policies) < len(listed):
            raise ValueError("Two policies have the same name: pass a dictionary of them by name.")
    if not policies:
        raise ValueError("There is no policy to evaluate: name one, such as uniform or thompson.")
    notes = [*log.notes, *warnings_about_rewards(log, minimize)]
    calendar = calendar_of(log, step, period, zone, notes)
    chances = logging_chances(log, calendar, chance == "shares", notes)
    scorer = Scorer(log, calendar, chances, minimize, whole_number("seed", seed, low=0), notes)
    resolved = {name: scorer.resolved(x) for name, x in policies.items()}
    rows = {name: scorer.score(name, x) for name, x in resolved.items()}
    if any(isinstance(x, Policy) for x in resolved.values()):
        notes.append(
            f"Replay keeps at most about one row in {len(log.names)}, so a policy learns more "
            "slowly here than it would have live."
        )
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
    table.attrs["notes"] = tuple(notes)
    return table
