"""How a call is compiled: at full precision, on any kind of mesh, and for a bounded time."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec

from etajax._core.arrays import SHORT_SUM
from etajax._core.control import as_varying_as, varying
from etajax._core.tracing import recent
from etajax._model.problem import Problem
from etajax.losses._base import LinearLoss

_QUICK_ENTRIES = 2**20  # of data; beyond, the slower compiler's kernels are a quarter faster
#: By default XLA compiles and times dozens of kernels for each product and each sum in a program.
GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


def compiled(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with keyword arguments static, and the compiler left to shard all but the result.

    The first argument is a problem.
    """

    def traced(*args: Any, **static: Any) -> Any:
        # On a mesh with explicit axes, every gather and product would have to state its sharding.
        call, mesh = functools.partial(fun, **static), _explicit_mesh(args)
        if mesh is None:
            return call(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            whole, axes = NamedSharding(mesh, PartitionSpec()), mesh.explicit_axes
            return jax.sharding.auto_axes(call, axes=axes, out_sharding=whole)(*args)

    named = functools.wraps(fun)(traced)
    inner, outermost = recent(named), recent(named, lambda problem, *_: _quick_options(problem))

    @functools.wraps(fun)
    def call(*args: Any, **static: Any) -> Any:
        if not _is_eager():
            return as_varying_as(inner(*varying(args), **static), args)
        return outermost(*args, **static)

    return call


def _quick_options(problem: Problem) -> dict[str, Any] | None:
    """Options that cut the compile time: on a GPU, and on a CPU with the jaxlib that needs them.

    Only an outermost `jit` takes options. They change the order of sums, and nothing else.
    """
    if jax.default_backend() == "gpu":
        return GPU_OPTIONS
    if jax.default_backend() != "cpu" or not jaxlib.__version__.startswith("0.10."):
        return None
    if sum(getattr(a, "size", 1) for a in jax.tree.leaves(problem)) > _QUICK_ENTRIES:
        return None
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
    }
    if not jax.config.read("jax_disable_most_optimizations"):
        # Higher levels gain a tenth at most, and can unroll an image's kernels for a minute.
        options["xla_backend_optimization_level"] = 1
    if _has_short_sums(problem):  # each is then one kernel and not three, but adds in sequence
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return options


def _has_short_sums(problem: Problem) -> bool:
    """Whether the dtype has digits to spare for adding up an x or a y in sequence."""
    x = None if problem.loss is None else problem.loss._variable()
    if x is None:
        return False
    rows = problem.loss.y.size if isinstance(problem.loss, LinearLoss) else 0
    rows += sum(a.size for a in jax.tree.leaves(problem.constraint) if getattr(a, "ndim", 0) == 1)
    return x.dtype in (np.float64, np.complex128) or max(x.size, rows) <= SHORT_SUM


def on_host(array: Array) -> np.ndarray:
    """The values of an array or, across several processes, of the part that this one holds."""
    array = jax.block_until_ready(array)  # which Ctrl-C interrupts, as it does no conversion
    return np.asarray(array if array.is_fully_addressable else array.addressable_data(0))


def _is_eager() -> bool:
    # The arguments cannot tell: inside `jit`, all of them may be constants.
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def _explicit_mesh(args: Any) -> Any:
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(args)]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)
