import sys

import numpy as np
import pandas as pd
import pytest

from pmab_jax import cli

ODD_NAME = "=[red]$\\frac{$\x1b[2J"


@pytest.fixture
def pmab(capsys, monkeypatch, tmp_path):
    """Runs the command in a scratch folder that holds hourly.csv; returns (code, out, err)."""
    monkeypatch.chdir(tmp_path)
    times, noise = pd.date_range("2024-01-01", periods=240, freq="h"), np.random.default_rng(0)
    columns = {ODD_NAME: np.cos(times.hour * np.pi / 12), "flat": np.zeros(240)}
    (pd.DataFrame(columns, times.rename("time")) + noise.normal(2, 0.1, (240, 2))).to_csv(
        "hourly.csv"
    )

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pmab", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return run
