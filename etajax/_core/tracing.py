"""Tracing a function once for each kind of call, and forgetting all but the recent ones."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from etajax._core.platforms import chosen_platform, written_for

#: The programs that are kept for each function. One takes some 10 MB and 150 memory maps, of which
#: Linux allows a process 65,530.
MAX_PROGRAMS = 32


def recent(fun: Callable[..., Any], options_for: Any = None) -> Callable[..., Any]:
    """`jax.jit`, with keyword arguments static, for the last `MAX_PROGRAMS` kinds of argument.

    `options_for` gives the compiler options for a new kind of arguments.
    """
    programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
    lock = threading.Lock()

    @functools.wraps(fun)
    def call(*args: Any, **static: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        kinds = tuple([(getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves])
        key = tree, kinds, tuple(static.items()), chosen_platform()
        if (program := programs.get(key)) is None:
            options = options_for and options_for(*args)
            # JAX holds what it has traced and compiled for as long as this very function lives.
            fresh = written_for(chosen_platform(), functools.partial(fun, **static))
            named = functools.wraps(fun, ("__name__",), ())(fresh)
            program = jax.jit(named, compiler_options=options)
        with lock:
            programs[key] = program
            programs.move_to_end(key)
            while len(programs) > MAX_PROGRAMS:
                programs.popitem(last=False)
        return program(*args)

    return call
