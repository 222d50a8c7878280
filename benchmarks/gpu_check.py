"""Compile the main programs for an A100, with no device, and print their memory and compile time.

This needs JAX's CUDA plugin, and `JAX_PLATFORMS=cpu`. `make gpu-check` sees to both.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

import etajax as ex
from etajax import constraints, losses, operators, penalties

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


def lasso(X: Any, y: Any, lam: float = 1.0) -> ex.Problem:
    return ex.Problem(losses.Squared(X, y), penalties.L1(lam))


def path(X: Any, y: Any) -> Any:
    return ex.path(lasso(X, y)).x


def batch(X: Any, targets: Any) -> Any:
    return jax.vmap(lambda y: ex.solve(lasso(X, y, 0.1)).x)(targets)


def logistic_path(X: Any, y: Any) -> Any:
    return ex.path(ex.Problem(losses.Logistic(X, y), penalties.L1())).x


def folds(X: Any, y: Any) -> Any:
    return ex.cross_validate(lasso(X, y)).mean


def trend(y: Any) -> Any:
    penalty = penalties.TotalVariation(1.0, order=2)
    return ex.solve(ex.Problem(losses.Squared(None, y, reduction="sum"), penalty)).x


def programs(Q: Any, G: Any, h: Any, c: Any) -> Any:
    def one(Q: Any, G: Any, h: Any, c: Any) -> Any:
        return ex.solve(ex.Problem(losses.Quadratic(Q, c), None, constraints.Inequality(G, h))).x

    return jax.vmap(one)(Q, G, h, c)


def deblurring(kernel: Any, y: Any) -> Any:
    loss = losses.Squared(operators.Convolution(kernel, y.shape, "circular"), y, reduction="sum")
    return ex.solve(ex.Problem(loss, penalties.TotalVariation(1e-3, isotropic=True))).x


def mri(maps: Any, lines: Any, y: Any) -> Any:
    """The last axis of `maps` and `y` holds real and imaginary parts."""
    maps, y = (jax.lax.complex(a[..., 0], a[..., 1]) for a in (maps, y))
    coils = operators.Linear(lambda x: maps * x[..., None], y.shape[:2])
    loss = losses.Squared(operators.Fourier(y.shape[:2], lines) @ coils, y, reduction="sum")
    return ex.solve(ex.Problem(loss, penalties.TotalVariation(1e-3))).x


def gradient(fun: Callable[..., Any]) -> Callable[..., Any]:
    """In the last argument."""
    return jax.grad(lambda *args: fun(*args).sum(), -1)


WIDE = (500, 5000), (500,)
PROGRAMS = {
    "Lasso path, 500 × 5000": (path, WIDE),
    "Gradient of that path": (gradient(path), WIDE),
    "Its five-fold cross-validation": (folds, WIDE),
    "10,000 Lassos on that X": (batch, (WIDE[0], (10**4, 500))),
    "Gradient of those Lassos": (gradient(batch), (WIDE[0], (10**4, 500))),
    "Logistic path, 10⁶ × 1000": (logistic_path, ((10**6, 1000), (10**6,))),
    "Trend filter, 10⁶ points": (trend, ((10**6,),)),
    "Deblurring, 1024 × 1024": (deblurring, ((13, 13), (1024, 1024))),
    "MRI, 192 × 192, four coils": (mri, ((192, 192, 4, 2), (192, 1), (192, 192, 4, 2))),
    "Gradient of 1000 QPs, 50 × 100": (
        gradient(programs),
        ((1000, 50, 50), (1000, 100, 50), (1000, 100), (1000, 50)),
    ),
}


def main() -> None:
    """Arguments choose the programs whose names hold one of them."""
    jax.devices()  # loads the plugin
    layout = topologies.get_topology_desc(
        "", "cuda", target_config=as_proto(TARGET), topology="1x1x1"
    )
    device = jax.sharding.SingleDeviceSharding(layout.devices[0])
    print("| Program, in float32 | Temporary memory (GB) | Compile (s) |\n|---|---|---|")
    for name, (fun, shapes) in PROGRAMS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            args = (jax.ShapeDtypeStruct(shape, "float32", sharding=device) for shape in shapes)
            start = time.perf_counter()
            memory = jax.jit(fun).lower(*args).compile().memory_analysis().temp_size_in_bytes
            print(
                f"| {name} | {memory / 1e9:.2g} | {time.perf_counter() - start:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
