"""A folder's sweep.json: which sweep it holds, and what is known of each point."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from pmab_jax.core.identity import digest
from pmab_jax.core.types import Json
from pmab_jax.files.atomic import PARTIAL_SUFFIX, write_atomically
from pmab_jax.files.locking import LOCK_NAME
from pmab_jax.sweeps.description import FORMAT_VERSION
from pmab_jax.sweeps.grid import Grid, Labels
from pmab_jax.sweeps.points import TRUTHS, Facts

FORMAT = "pmab-jax sweep"
NAME = "sweep.json"
GROWING = ("runs", "grid")
REMEDY = "Nothing was changed; choose a new or empty folder."


class Manifest(NamedTuple):
    """`specification["grid"]` is a grid of descriptions, and `facts` is by the points' keys.

    `older` is set in a folder that has version 1's files: it holds their specification, and the
    key of each of their points.
    """

    specification: dict[str, Any]
    labels: Labels
    facts: dict[str, Facts]
    older: dict[str, Json] | None = None

    @property
    def grid(self) -> Grid:
        return Grid.of(self.specification["grid"], self.labels)

    @property
    def sweep(self) -> str:
        """What stays the same as the sweep grows."""
        return digest({k: v for k, v in sorted(self.specification.items()) if k not in GROWING})

    def grown_from(self, stored: "Manifest") -> "Manifest":
        grid = self.grid.union(stored.grid)
        runs = max(self.specification["runs"], stored.specification["runs"])
        specification = self.specification | {"runs": runs, "grid": grid.values}
        return Manifest(specification, grid.labels, stored.facts | self.facts, stored.older)

    def write(self, folder: Path) -> None:
        kinds = {facts: number for number, facts in enumerate(dict.fromkeys(self.facts.values()))}
        # A batch's periods and sigmas are long, so each list is written once.
        texts = dict.fromkeys(getattr(facts, name) for facts in kinds for name in TRUTHS)
        truths = {text: number for number, text in enumerate(texts)}
        document = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "specification": self.specification,
            "labels": self.labels,
            "facts": [x._asdict() | {k: truths[getattr(x, k)] for k in TRUTHS} for x in kinds],
            "truths": list(truths),
            "points": {key: kinds[facts] for key, facts in self.facts.items()},
            "version_1": self.older,
        }
        path, content = folder / NAME, json.dumps(document).encode()
        if not (path.is_file() and path.read_bytes() == content):
            write_atomically(path, content)


def read_manifest(folder: Path) -> Manifest | dict[str, Any] | None:
    """None for a new or empty folder; for version 1, its specification. Raises for others."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file: give a folder for the sweep.")
    if not folder.exists() or all(
        x.name.endswith((PARTIAL_SUFFIX, LOCK_NAME)) for x in folder.iterdir()
    ):
        return None
    try:
        document = json.loads((folder / NAME).read_text(encoding="utf-8"))
        version = int(document["version"])
        if version <= FORMAT_VERSION:
            specification = dict(document["specification"])
            if version == 1:
                return specification
            kinds = [
                Facts(**x | {k: document["truths"][x[k]] for k in TRUTHS if k in x})
                for x in document["facts"]
            ]
            facts = {key: kinds[number] for key, number in document["points"].items()}
            return Manifest(specification, document["labels"], facts, document["version_1"])
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise ValueError(f"{folder} holds other files and no readable {NAME}. {REMEDY}") from None
    raise ValueError(f"{folder} has format version {version}: upgrade pmab-jax.")


def check_same(folder: Path, stored: dict[str, Json], asked: dict[str, Json], grows: bool) -> None:
    """Raise unless the two specifications are one sweep's, but for extent if it `grows`."""
    for name in asked | stored:
        pair = [specification.get(name) for specification in (stored, asked)]
        if grows and name in GROWING:
            pair = [sorted(value) if isinstance(value, dict) else None for value in pair]
        if len({json.dumps(value, sort_keys=name == "grid") for value in pair}) > 1:
            raise different_sweep(folder, f"see its {name}")


def different_sweep(folder: Path, why: str) -> ValueError:
    return ValueError(f"{folder} holds a different sweep: {why}. {REMEDY}")
