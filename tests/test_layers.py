"""What may import what."""

import ast
import re
from pathlib import Path

from pmab_jax.protocols import LiveMethods, Policy

PACKAGE = Path(__file__).parents[1] / "pmab_jax"
LAYERS = [
    "core",
    "backends",
    "files",
    "protocols",
    "bandits",
    "paper",
    "periods",
    "policies theory",
    "rollout",
    "engine conformance",
    "sweeps gradients",
    "live",
    "logs",
    "plots",
    "cli",
    "__init__ __main__",
]
SOURCES = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def layer_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts[0]


def layers_used(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "pmab_jax":
                    yield rest[0] if rest else "__init__"


def test_imports_point_down():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for path, source in SOURCES.items():
        assert all(rank[name] <= rank[layer_of(path)] for name in layers_used(source)), path


def test_the_engine_knows_policies_and_bandits_by_their_protocols_alone():
    engine = [source for path, source in SOURCES.items() if layer_of(path) == "engine"]
    assert {name for source in engine for name in layers_used(source)} == {
        "core",
        "backends",
        "protocols",
        "rollout",
        "engine",
    }
    live = [name for name in vars(LiveMethods) if not name.startswith("_")]
    assert len(live) == 6 and not set(live) & set(vars(Policy))
    assert not re.search(rf"\.({'|'.join(live)})\(", "".join(engine))


def users_of(pattern):
    return {layer_of(path) for path, source in SOURCES.items() if re.search(pattern, source)}


def test_only_the_back_ends_know_xla_or_a_kind_of_device():
    assert users_of(r"xla_\w+|platform_dependent|device\.platform") == {"backends"}
    assert "paper" not in users_of(r"pmab_jax\.backends")
    assert not users_of(r"backends\.(?!hints|tally|kernels import fused\n|programs)") & {
        *("protocols", "bandits", "periods", "policies", "rollout")
    }


def test_the_engine_reads_declarations_in_one_place():
    readers = [
        x.name for x, text in SOURCES.items() if layer_of(x) == "engine" and "declares(" in text
    ]
    assert readers == ["plan.py"] and users_of("__mro__") == {"core", "protocols"}
