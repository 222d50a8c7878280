"""Which platform the code being traced is for."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax

#: "cpu", "gpu" or "tpu". Within a solve its primitive sets this, and outside it is still open.
_platform: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)
chosen_platform = _platform.get


def platform() -> str:
    """The platform of the code being traced or, while that is open, of the default device."""
    return chosen_platform() or jax.default_backend()


def on_cpu() -> bool:
    """Whether that is a CPU.

    An accelerator makes the host wait at every test of a loop and every conditional, and so wants
    few, large steps.
    """
    return platform() == "cpu"


def on_one_device() -> bool:
    """Whether no array can be sharded. A loop over the pieces of one that is would gather it."""
    return jax.device_count() == 1 or (on_cpu() and jax.default_backend() != "cpu")


def on_one_cpu() -> bool:
    """Whether to loop over pieces that fit the cache."""
    return on_cpu() and on_one_device()


def full_precision() -> str:
    """The setting for exact products. On a CPU all are, and "highest" only slows them tenfold."""
    return "default" if chosen_platform() == "cpu" else "highest"


@contextlib.contextmanager
def programs_for(name: str | None) -> Iterator[None]:
    """Trace the programs of that platform, wherever they are to run."""
    token = _platform.set(name)
    try:
        yield
    finally:
        _platform.reset(token)


def written_for(name: str | None, fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, for that platform and with exact products whenever it is traced."""

    def traced(*args: Any) -> Any:
        with programs_for(name), jax.default_matmul_precision(full_precision()):
            return fun(*args)

    return traced
