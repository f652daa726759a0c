"""Devices to compile for, from their descriptions alone."""

import os
import socket
import sys
from typing import Any

from jax.experimental import topologies

#: The A100 SXM of 80 GB, by NVIDIA's data sheet and its table for compute capability 8.0.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
#: These tell libtpu what it would otherwise ask a cloud's metadata server.
V5E = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
}


def a100() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    text = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "A100"'
    )
    found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=text)
    return found.devices[0]


def v5e() -> Any:
    if links := [name for _, name in socket.if_nameindex() if name != "lo"]:
        sys.exit(
            f"libtpu must have no network, but there is {links[0]}; use ./run accelerators tpu"
        )
    os.environ.update(V5E)
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
