import collections
import contextlib
import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from pmab_jax.backends import devices
from pmab_jax.engine.staged import Pipeline

jax.config.update("jax_numpy_rank_promotion", "raise")
# Most of the suite's time goes on tracing and compiling, which these two settings shorten.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(200_000, 20, 100)
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
    # This compiles in half the time. Tests marked `as_shipped` are run with XLA_FLAGS empty.
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true",
    )
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Compiling is most of the suite's time. Workers and subprocesses share a fresh cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["PMAB_CACHE_DIR"] = str(folder)
    os.environ.pop("PMAB_NO_CACHE", None)


@pytest.fixture
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files are not beside this checkout")
    return folder


@pytest.fixture
def on_cpu(monkeypatch):
    """For tests of the CPU's own loops, and their subprocesses."""
    with jax.default_device(jax.devices("cpu")[0]):
        monkeypatch.setenv("JAX_PLATFORMS", "cpu")
        yield


@pytest.fixture
def on_accelerator(on_cpu, monkeypatch):
    """Leaves the CPU for an accelerator, or where there is none, for an accelerator's loops."""
    device = jax.devices()[0]

    @contextlib.contextmanager
    def moved(unroll=2):
        with monkeypatch.context() as patch, jax.default_device(device):
            if device.platform == "cpu":
                patch.setattr(devices, "CPU", devices.ACCELERATOR._replace(block=64, unroll=unroll))
            yield

    return moved


@pytest.fixture
def compilations():
    """The names of the functions compiled during a test."""
    names = []

    def note(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture
def played(monkeypatch):
    """How many second stages each call of the staged pipeline has played."""
    counts, cut = [], Pipeline._cut

    def counting(self, rows, phases):
        counts.append(len(rows))
        return cut(self, rows, phases)

    monkeypatch.setattr(Pipeline, "_cut", counting)
    return counts


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`quick_cases` lists the cases to keep, by position or id. The others become slow."""
    positions = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("quick_cases"):
            if not {positions[item.function], item.callspec.id} & set(marker.args):
                item.add_marker(pytest.mark.slow)
            positions[item.function] += 1


_OPTIMISED = jax.make_user_context(False)


@pytest.fixture(autouse=True)
def _optimiser(request, monkeypatch):
    """LLVM's optimiser triples the time to compile, so only tests that ask for it get it."""
    is_on = any(map(request.node.get_closest_marker, ("computes_much", "as_shipped")))
    jax.config.update("jax_disable_most_optimizations", not is_on)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not is_on)  # subprocesses must round alike
    # Caches ignore that setting, so JAX's and the package's each get another key.
    if not is_on:
        options = (*devices.CPU.compiler_options, ("xla_llvm_disable_expensive_passes", True))
        monkeypatch.setattr(devices, "CPU", devices.CPU._replace(compiler_options=options))
    with _OPTIMISED(is_on):
        yield


@pytest.fixture(autouse=True, scope="module")
def _memory():
    """Modules share what is compiled, until it holds too many of a process's memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    gc.freeze()
