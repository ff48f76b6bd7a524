"""What a released main offered must go on working. tests/released holds the record."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import pmab_jax as pm
from tests.policies.examples import EXAMPLES
from tests.released.interface import describe

RECORDS = Path(__file__).parent / "released"
RELEASED = json.loads((RECORDS / "6956d67.json").read_text())
REGRETS = json.loads((RECORDS / "6956d67-regrets.json").read_text())
MENDED = {"seasonal-thompson"}  # it learnt no season from clicks


def test_every_call_that_was_valid_still_is():
    calls = describe()["calls"]
    for name, old in RELEASED["calls"].items():
        new = calls[name]
        for place, (argument, kind, default) in enumerate(old):
            [(_, new_kind, new_default)] = [x for x in new if x[0] == argument]
            assert new_kind == kind and default in (None, new_default), (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or new[place][0] == argument, (name, argument)
        added = [x for x in new if x[0] not in [argument for argument, *_ in old]]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("part", ["members", "flags"])
def test_no_attribute_or_flag_is_gone(part):
    now = describe()[part]
    gone = {name: set(old) - set(now[name]) for name, old in RELEASED[part].items()}
    assert {name: lost for name, lost in gone.items() if lost} == {}


@pytest.mark.parametrize("name", [name for name in REGRETS if name not in MENDED])
@pytest.mark.as_shipped
def test_a_seed_gives_the_regrets_that_it_gave(name):
    bandit = pm.families.uniform_phases(jax.random.key(0), (2, 3, 4), 0.2)
    regret = pm.simulate(jax.random.key(1), bandit, EXAMPLES[name], 900, 4).regret
    assert np.allclose(regret, REGRETS[name], atol=2e-3)
