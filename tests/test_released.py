"""A seed gives the results that it gave in each release. tests/released holds the records."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import pmab_jax as pm
from tests.policies.examples import EXAMPLES

RECORDS = Path(__file__).parent / "released"
COMMITS = ("6956d67", "1d1b5bb")
REGRETS = {x: json.loads((RECORDS / f"{x}-regrets.json").read_text()) for x in COMMITS}
del REGRETS["6956d67"]["seasonal-thompson"]  # it learnt no season from clicks
del REGRETS["1d1b5bb"]["harmonic-thompson"]  # its model and its index have changed


@pytest.mark.parametrize("name", REGRETS["1d1b5bb"])
@pytest.mark.as_shipped
def test_a_seed_gives_the_regrets_that_it_gave(name):
    bandit = pm.families.uniform_phases(jax.random.key(0), (2, 3, 4), 0.2)
    regret = pm.simulate(jax.random.key(1), bandit, EXAMPLES[name], 900, 4).regret
    for regrets in REGRETS.values():
        assert name not in regrets or np.allclose(regret, regrets[name], atol=2e-3)
