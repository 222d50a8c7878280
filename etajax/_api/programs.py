"""How a call is compiled: at full precision, and on any kind of mesh."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.sharding import NamedSharding, PartitionSpec


def compiled(fun: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with keyword arguments static, and the compiler left to shard all but the result.

    On a mesh with explicit axes, every gather and product would have to state its own sharding.
    """

    @functools.wraps(fun)
    def traced(*args: Any, **static: Any) -> Any:
        call, mesh = functools.partial(fun, **static), _explicit_mesh(args)
        with jax.default_matmul_precision("highest"):
            if mesh is None:
                return call(*args)
            with jax.sharding.use_abstract_mesh(mesh):
                whole, axes = NamedSharding(mesh, PartitionSpec()), mesh.explicit_axes
                return jax.sharding.auto_axes(call, axes=axes, out_sharding=whole)(*args)

    names = [p.name for p in inspect.signature(fun).parameters.values() if p.kind == p.KEYWORD_ONLY]
    return jax.jit(traced, static_argnames=names, **options)


def quick_compile(wide: bool) -> dict[str, Any]:
    """Options that halve the compile time of a small problem on a CPU. `wide` means float64.

    Only an outermost `jit` takes options. These are known to work in this version of jaxlib.
    """
    if jax.default_backend() != "cpu" or not jaxlib.__version__.startswith("0.10."):
        return {}
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
    }
    # A sum is then one kernel and not three. It adds in sequence, for which float32 is too short.
    return options | ({"xla_disable_hlo_passes": "tree_reduction_rewriter"} if wide else {})


def _explicit_mesh(args: Any) -> Any:
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(args)]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)
