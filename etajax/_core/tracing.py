"""Tracing a function once for each kind of call, and forgetting all but the recent ones."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from etajax._core.platforms import chosen_platform, written_for

#: The programs that are kept for each function. One takes some 10 MB and 150 memory maps, of which
#: Linux allows a process 65,530.
MAX_PROGRAMS = 32


def recent(fun: Callable[..., Any], on_new: Any = None) -> Callable[..., Any]:
    """`jax.jit`, with keyword arguments static, for the last `MAX_PROGRAMS` kinds of argument.

    `on_new` sees the arguments of a kind that is not among them, and returns compiler options.
    """
    programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
    lock = threading.Lock()

    @functools.wraps(fun)
    def call(*args: Any, **static: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        kinds = tuple([(getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves])
        key = tree, kinds, tuple(static.items()), chosen_platform()
        if new := (program := programs.get(key)) is None:
            options = None if on_new is None else on_new(*args, **static)
            # JAX holds what it has traced and compiled for as long as this very function lives.
            fresh = written_for(chosen_platform(), functools.partial(fun, **static))
            named = functools.wraps(fun, ("__name__",), ())(fresh)
            program = jax.jit(named, compiler_options=options)
        with lock:
            programs[key] = program
            programs.move_to_end(key)
            while len(programs) > MAX_PROGRAMS:
                programs.popitem(last=False)
        if not new:
            return program(*args)
        with _no_collection():
            return program(*args)

    return call


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """A trace makes millions of objects that all live on. Python would spend a fifth of the time
    searching them for garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def traced_once(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`recent`, for a function that one program calls both inside a derivative rule and outside.

    JAX's cache tells no mesh, as outside a rule, from the empty one that it sets inside.
    """
    program = recent(fun)

    @functools.wraps(fun)
    def call(*args: Any, **static: Any) -> Any:
        mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
        with mesh, jax.default_matmul_precision("highest"):
            return program(*args, **static)

    return call
