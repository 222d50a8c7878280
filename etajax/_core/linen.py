"""A guard for Flax's linen modules, which make their parameters when they are first called."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def no_new_parameters() -> Iterator[None]:
    """Raise if a module of a running `init` is first called in here, and so would keep tracers."""
    if (linen := sys.modules.get("flax.linen")) is None:
        yield
        return
    grown = []

    def watch(method: Any, args: Any, kwargs: Any, context: Any) -> Any:
        module = context.module
        if module.scope is None or not module.is_initializing():
            return method(*args, **kwargs)
        before = len(jax.tree.leaves(module.variables))
        result = method(*args, **kwargs)
        grown.extend([module] * (len(jax.tree.leaves(module.variables)) > before))
        return result

    with linen.intercept_methods(watch):
        yield
    for module in grown:
        if not module.scope.root.invalid:  # as it is after an `init` of the function's own
            raise ValueError(
                f"The Flax submodule {module.name!r} is first called inside a function of this "
                "problem, where it cannot make its parameters. Build it outside the function, and "
                "call the submodule once first."
            )
