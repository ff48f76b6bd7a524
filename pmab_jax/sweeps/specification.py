"""Reading a sweep from a TOML file."""

import contextlib
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmab_jax.bandits import Bandit, HarmonicBandit, PeriodicBandit, ReplayBandit, families
from pmab_jax.core.checks import POSITIVE, REAL, unknown_name, whole_number
from pmab_jax.core.importing import build, import_class, import_function
from pmab_jax.core.pytree import all_fields
from pmab_jax.core.streams import seed_key
from pmab_jax.files.tables import OPTIONS, read_table
from pmab_jax.files.text import decode
from pmab_jax.policies.catalogue import PARTS, build_part, build_policy, policy_class
from pmab_jax.policies.staged import Staged
from pmab_jax.protocols.policy import Policy

FORMAT_VERSION = 1
MOST_BYTES = 10_000_000
# By kind of study: the settings that its function takes as they are, and those that are built.
_PLAIN = {
    "regret": (
        *("horizon", "runs", "seed", "engine", "delay"),
        *("curves", "checkpoints", "report", "trust_callbacks"),
    ),
    "identification": ("n", "runs", "seed"),
    "sobol": ("horizon", "runs", "seed", "samples", "output", "trust_callbacks"),
}
_BUILT = {
    "regret": ("bandit", "policy", "grid", "points", "metrics"),
    "identification": ("bandit", "estimator", "grid", "points"),
    "sobol": ("bandit", "policy", "ranges"),
}
_FAMILIES = ("uniform-phases", "sinusoids", "hard", "harmonic")
_TABLE_OPTIONS = ("columns", *OPTIONS)
_BANDIT_KEYS = (
    *("means", "levels", "waves", "family", "file", "class"),
    *("sigma", "noise", "arms", "periods", "instances", "seed"),
    *_TABLE_OPTIONS,
)


class Specification(NamedTuple):
    """The kind of study, the arguments of its function, and what the table reader had to say."""

    kind: str
    arguments: dict[str, Any]
    notes: list[str]


def read_specification(path: Path) -> Specification:
    document = _parse(path)
    if whole_number("version", document.get("version", 1)) > FORMAT_VERSION:
        raise ValueError(f"{path} has version {document['version']}: upgrade pmab-jax to read it.")
    kind = str(document.get("kind", "regret")).lower()
    if kind not in _PLAIN:
        raise unknown_name("kind", kind, _PLAIN)
    _check_keys(
        f"setting of a {kind} sweep", document, ("version", "kind", *_PLAIN[kind], *_BUILT[kind])
    )
    notes: list[str] = []
    _require(document, "runs", "bandit", *["ranges"] * (kind == "sobol"))
    bandit = _bandit(_table(document, "bandit"), path.parent, document.get("horizon"), notes)
    if isinstance(bandit, ReplayBandit):
        document.setdefault("horizon", len(bandit.rewards))
    _require(document, "n" if kind == "identification" else "horizon")
    arguments = {"bandit": bandit} | {k: document[k] for k in _PLAIN[kind] if k in document}
    if kind != "identification":
        arguments["policy"] = _policy(document.get("policy", "two-stage"))
    elif "estimator" in document:
        arguments["estimator"] = build_part("estimator", document["estimator"])
    if "metrics" in document:
        named = _table(document, "metrics").items()
        arguments["metrics"] = {name: import_function(str(source)) for name, source in named}

    def value_of(name: str, value: object) -> object:
        if name == "bandit":
            return _bandit(_table({name: value}, name), path.parent, document.get("horizon"), notes)
        if name in PARTS and _has_parts(document):
            return build_part(name, value)
        if name != "policy" and isinstance(value, str) and _is_number(value):
            raise ValueError(f"{name} has the text {value!r}: write numbers without quotes.")
        return _policy(value) if name == "policy" else value

    fields = all_fields(arguments["policy"]) if "policy" in arguments else ()
    owners = {"bandit", "policy", *PARTS, *(name.rpartition(".")[0] for name in fields)}
    if kind == "sobol":
        ranges = _flattened(_table(document, "ranges"), owners)
        arguments["ranges"] = {name: _range(name, extent) for name, extent in ranges.items()}
    elif "points" in document:
        if "grid" in document or not isinstance(document["points"], list):
            raise ValueError("Give either one [grid] or several [[points]], with double brackets.")
        points = (_flattened(_table({"points": x}, "points"), owners) for x in document["points"])
        arguments["grid"] = [{k: value_of(k, v) for k, v in point.items()} for point in points]
    else:
        axes = _flattened(_table(document, "grid"), owners)
        arguments["grid"] = {
            k: [value_of(k, v) for v in _axis(k, axis)] for k, axis in axes.items()
        }
    return Specification(kind, arguments, notes)


def _has_parts(document: dict[str, Any]) -> bool:
    """A user's policy may have fields with the names of a `Staged`'s parts."""
    policy = document.get("policy", "staged")
    name = policy.get("name", "two-stage") if isinstance(policy, dict) else policy
    return issubclass(policy_class(name), Staged)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?[\d.,_]+(e[-+]?\d+)?\s*", text, re.IGNORECASE))


def _parse(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file: give the path of a TOML specification.")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is over 10 MB, which is too large for a specification.")
    text = decode(path.read_bytes())[0].replace("\u00a0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        problem = error
    try:
        # Word processors curl quotes and lengthen hyphens.
        return tomllib.loads(
            text.translate(str.maketrans("\u201c\u201d\u2018\u2019\u2212", "\"\"''-"))
        )
    except tomllib.TOMLDecodeError:
        raise ValueError(
            f"{path} is not valid TOML: {problem}. Text needs quotes, lists need [brackets], and "
            "numbers are written like 0.5 or 1_000_000."
        ) from None


def _check_keys(kind: str, table: Iterable[str], known: Iterable[str]) -> None:
    for name in table:
        if name not in known:
            raise unknown_name(kind, name, known)


def _require(table: Mapping[str, object], *names: str) -> None:
    for name in names:
        if name not in table:
            raise ValueError(f"The specification lacks {name!r}: add it.")


def _table(document: Mapping[str, object], name: str) -> dict[str, Any]:
    table = document.get(name, {})
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a table, under a line [{name}]; got {table!r}.")
    return dict(table)


def _flattened(table: dict[str, Any], owners: set[str]) -> dict[str, Any]:
    """TOML reads an unquoted bandit.sigma as a table within a table. `owners` have fields."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        is_dotted = name.removeprefix("policy.") in owners and _lists_fields(name, value)
        inner = {f"{name}.{k}": v for k, v in value.items()} if is_dotted else {name: value}
        flat |= _flattened(inner, owners) if is_dotted else inner
    return flat


def _lists_fields(name: str, table: object) -> bool:
    """Rather than being a list, a range, or one whole bandit or policy."""
    if not isinstance(table, dict) or (name in PARTS and table.keys() & {"from", "distribution"}):
        return False
    has_means = {"means", "sigma"} <= table.keys() and np.ndim(table["sigma"]) == 0
    return not (has_means or table.keys() & {"name", "family", "file", "class"})


def _axis(name: str, axis: object) -> list[object]:
    if not isinstance(axis, dict) or name in ("policy", "bandit") or "name" in axis:
        return axis if isinstance(axis, list) else [axis]
    _check_keys(f"setting of the axis {name}", axis, ("from", "to", "count", "log"))
    _require(axis, "from", "to", "count")
    for end in ("from", "to"):
        (POSITIVE if axis.get("log") else REAL).check(f"{name}.{end}", axis[end])
    count = whole_number(f"{name}.count", axis["count"], high=100_000)
    values = (np.geomspace if axis.get("log") else np.linspace)(axis["from"], axis["to"], count)
    if name in ("g", "estimator.g", "n", "horizon", "max_period", "window", "pulls", "delay"):
        return list(dict.fromkeys(values.round().astype(int).tolist()))
    return [float(f"{value:.12g}") for value in values]


def _range(name: str, extent: object) -> object:
    if not isinstance(extent, dict):
        return extent
    if "distribution" in extent:
        return _distribution(name, **extent)
    _check_keys(f"setting of the range {name}", extent, ("from", "to"))
    _require(extent, "from", "to")
    return extent["from"], extent["to"]


def _distribution(of: str, /, distribution: object, **parameters: object) -> object:
    from scipy import stats

    found = getattr(stats, str(distribution), None)
    if isinstance(found, stats.rv_continuous | stats.rv_discrete):
        with contextlib.suppress(TypeError):
            return found(**parameters)
    raise ValueError(
        f"The distribution of {of} must be one of scipy.stats with its parameters, as in "
        '{ distribution = "lognorm", s = 0.5 }.'
    )


def _policy(value: object) -> Policy:
    arguments = dict(value) if isinstance(value, dict) else {"name": value}
    return build_policy(arguments.pop("name", "two-stage"), arguments)


def _bandit(table: dict[str, Any], folder: Path, horizon: object, notes: list[str]) -> Bandit:
    if "class" in table:
        name = str(table.pop("class"))
        cls = import_class(name, Bandit)
        return build(cls, name, {k: _as_field(cls, k, value) for k, value in table.items()})
    _check_keys("setting of [bandit]", table, _BANDIT_KEYS)
    noise = table.get("noise", "gaussian")
    if "file" in table:
        known = ("file", "sigma", "noise", *_TABLE_OPTIONS)
        _check_keys("setting of a bandit from a file", table, known)
        options = {name: table[name] for name in _TABLE_OPTIONS if name in table}
        data = read_table(folder / str(table["file"]), **options)
        notes += data.notes
        if "noise" in table:
            _require(table, "sigma")
            return ReplayBandit.from_means(data.rewards, table["sigma"], noise)
        bandit = ReplayBandit.from_array(data.rewards, table.get("sigma"))
        notes += [f"Estimated sigma: {bandit.sigma:.4g}."] * bandit.sigma_estimated
        return bandit
    if "family" in table:
        return _family(table, horizon)
    parts = ("levels", "waves") if table.keys() & {"levels", "waves"} else ("means",)
    _check_keys(f"setting of a bandit with {parts[-1]}", table, (*parts, "sigma", "noise"))
    _require(table, *parts, "sigma")
    make: Callable[..., Bandit] = (
        PeriodicBandit.from_means if "means" in table else HarmonicBandit.from_waves
    )
    return make(*(table[name] for name in (*parts, "sigma")), noise)


def _family(table: dict[str, Any], horizon: object) -> Bandit:
    family = str(table["family"]).replace("_", "-")
    if family not in _FAMILIES:
        raise unknown_name("family", family, _FAMILIES)
    shape = ("arms", "periods", "waves") if family == "harmonic" else ("periods",)
    _check_keys(
        "setting of a family", table, ("family", "sigma", "noise", *shape, "instances", "seed")
    )
    _require(table, shape[0], "sigma")
    if family == "hard" and table.get("noise", "gaussian") != "gaussian":
        raise ValueError("The hard family has Gaussian noise only: leave out noise.")
    key = seed_key(whole_number("bandit.seed", table.get("seed", 0), 0, 2**32 - 1))
    extra = {"horizon": horizon} if family == "hard" else {"noise": table.get("noise", "gaussian")}
    given = {name: table[name] for name in (*shape, "sigma", "instances") if name in table}
    return getattr(families, family.replace("-", "_"))(key, **given, **extra)


def _as_field(cls: type[Bandit], name: str, value: object) -> object:
    """A list of numbers becomes an array, unless the field is static."""
    field = cls.__dataclass_fields__.get(name)
    is_array = isinstance(value, list) and field and not field.metadata.get("static")
    return np.array(value) if is_array else value
