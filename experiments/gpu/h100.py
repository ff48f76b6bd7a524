"""An H100 for XLA to compile for, where there is none. The figures are NVIDIA's for that card."""

import os
import shutil
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax import Device

MEMORY = 84_929_347_584
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 3_352_320_000_000,
}


def imagined_device() -> "Device":
    """Call it before JAX has started a backend."""
    import jax
    from jax.experimental import topologies

    flags = f"--xla_gpu_cuda_data_dir={_toolkit()} --xla_gpu_autotune_level=0"
    # Kernels are only counted, so their machine code need not be optimised.
    flags += " --xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations=true"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # registers the CUDA plugin
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def _toolkit() -> Path:
    """A folder with ptxas and libdevice: from NVIDIA's wheels, or else an installed toolkit."""
    folders = [Path(sysconfig.get_path("purelib"), "nvidia", "cu13"), Path("/usr/local/cuda")]
    if compiler := shutil.which("ptxas"):
        folders.append(Path(compiler).resolve().parents[1])
    for folder in folders:
        if (folder / "bin" / "ptxas").exists() and (folder / "nvvm" / "libdevice").exists():
            return folder
    raise SystemExit("No CUDA compiler was found: run `make gpu-check`, which installs one.")
