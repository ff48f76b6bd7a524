import ast
import dataclasses
import doctest
import importlib
import inspect
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pmab_jax as pm
from pmab_jax import cli
from tests import public

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "pmab_jax").rglob("*.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2024-01-01", periods=240, freq="h", name="time")
    sales = np.random.default_rng(0).normal(2, 0.1, (240, 2))
    sales[:, 0] += np.cos(times.hour * np.pi / 12)
    pd.DataFrame(sales, times, ["east", "west"]).to_csv("sales.csv")
    arms = np.random.default_rng(1).choice(["east", "west"], 240)
    log = {"time": times, "arm": arms, "reward": np.where(arms == "east", *sales.T)}
    pd.DataFrame(log).to_csv("log.csv", index=False)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "py":  # a sketch, or it needs a cluster
            ast.parse(block)
        elif language == "toml":
            Path("spec.toml").write_text(block)
        for command in re.findall(r"^\$ (pmab .*)", block, re.MULTILINE):
            monkeypatch.setattr(sys, "argv", shlex.split(command))
            with pytest.raises(SystemExit, match=r"^0$"):
                cli.main()
    pyplot.close("all")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.slow
def test_docstring_examples():
    names = (
        ".".join(p.relative_to(ROOT).with_suffix("").parts)
        for p in SOURCES
        if ">>> " in p.read_text()
    )
    # With no names but those that an example imports, as when it is pasted.
    results = [
        doctest.testmod(importlib.import_module(name), globs={"__name__": "pasted"})
        for name in names
    ]
    assert results and all(result.attempted and not result.failed for result in results)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"(?m)^   ~?(\w\S*)$", (ROOT / "docs" / "reference.md").read_text())
    returned = [
        f"{x.__module__}.{x.__name__}"[len("pmab_jax.") :] for x in public.returned_classes()
    ]
    assert sorted(listed) == sorted([*public.EXPORTS, *returned])


def faults(thing):
    """What a docstring lacks."""
    doc = inspect.cleandoc(thing.__doc__ or "")
    if not doc.partition("\n")[0].endswith("."):
        yield "a summary"
    sections = dict(re.findall(r"(?m)^(\w+):\n((?: {4}.*\n?)+)", doc))
    listed = re.sub(r"\n {8}", " ", sections.get("Args") or sections.get("Attributes", ""))
    entries = dict(re.findall(r"(?m)^ {4}\**(\w+): (.+)", listed))
    for name, parameter in (given := {x.name: x for x in public.parameters(thing)}).items():
        default = parameter.default
        has_default = default not in (None, parameter.empty, dataclasses.MISSING)
        if name not in entries:
            yield name
        elif (
            has_default
            and "Args" in sections
            and f"Default {default!r}.".replace("'", '"') not in entries[name]
        ):
            yield f"the default of {name}"
    if "Args" in sections:
        yield from (f"no argument {name}" for name in entries.keys() - given.keys())
    is_method = (
        inspect.isfunction(thing) and "property" not in inspect.getsource(thing).split("def ")[0]
    )
    if is_method and thing.__annotations__["return"] is not None and "Returns" not in sections:
        yield "what it returns"


def test_every_public_docstring_explains_every_argument():
    def careless(key, runs=8) -> int:
        """Play.

        Args:
            runs: how many. Default 4.
        """

    assert list(faults(careless)) == ["key", "the default of runs", "what it returns"]
    found = {thing.__qualname__: list(faults(thing)) for thing in public.everything()}
    assert len(found) > 150 and {name: x for name, x in found.items() if x} == {}


def test_the_version_is_the_same_everywhere(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pmab", "--version"])
    with pytest.raises(SystemExit, match=r"^0$"):
        cli.main()
    assert capsys.readouterr().out == f"pmab-jax {pm.__version__}\n"
    assert f"\nversion: {pm.__version__}\n" in (ROOT / "CITATION.cff").read_text()
