"""Compile the rows for an A100, with no device, and print their memory and compile time.

This needs JAX's CUDA plugin, and `JAX_PLATFORMS=cpu`. `make gpu-check` sees to both.
"""

import time
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.device.parts import FLOAT64, Row, memory
from benchmarks.device.report import table
from etajax._core import chunks

JAX_SHARE = 0.75  # of a card's memory, by default
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85_100_068_864,
    "cuda_compute_capability": {"major": 8},
}
TARGET = {
    "gpu_device_info": A100,
    "platform_name": "CUDA",
    "device_description_str": "NVIDIA A100-SXM4-80GB",
    "dnn_version_info": {"major": 9, "minor": 12},
    "runtime_version": {"major": 13},
}


def as_proto(fields: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{ {as_proto(value)} }}"
        return f'"{value}"' if isinstance(value, str) else str(value)

    return " ".join(f"{name}: {text(value)}" for name, value in fields.items())


def compile_rows(rows: list[Row]) -> None:
    jax.devices()  # loads the plugin
    layout = topologies.get_topology_desc(
        "", "cuda", target_config=as_proto(TARGET), topology="1x1x1"
    )
    device = jax.sharding.SingleDeviceSharding(layout.devices[0])
    limit = int(JAX_SHARE * A100["device_memory_size"])
    print(table(["Workload | Setting | Arguments and results (GB) | Temporary (GB) | Compile (s)"]))
    for row in rows:
        start = time.perf_counter()
        card = mock.patch.object(chunks, "device_memory", lambda: limit)
        with card, jax.enable_x64(row.setting == FLOAT64):
            sizes = (
                f"{size / 1e9:.2g}" for size in memory(row.compiled(row.workload.etajax, device))
            )
        cells = row.workload, row.setting or "", *sizes, round(time.perf_counter() - start)
        print("|", " | ".join(map(str, cells)), "|", flush=True)
