"""The progress bar. This is the only host callback, and it is traced only when asked for."""

import importlib
import threading
from typing import Any

import jax
from jax import Array

_bars: list[Any] = []
_lock = threading.Lock()


def require_tqdm() -> None:
    """Fail before the solve starts if tqdm is missing."""
    try:
        importlib.import_module("tqdm")
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm: install etajax[progress].") from error


def update(ended: Array, total: int, steps: Array, error: Array) -> None:
    """Show that so many more of `total` strengths have ended, and how the current one stands."""
    jax.debug.callback(_show, ended, total, steps, error)


def close(status: Array) -> None:
    """End the bar, which all lanes have shared, once their `status` is known."""
    jax.debug.callback(_close, status)


def _show(ended: Any, total: Any, steps: Any, error: Any) -> None:
    from tqdm.auto import tqdm

    total = int(total)
    with _lock:
        if not _bars:
            unit = " strengths" if total > 1 else " steps"
            _bars.append(tqdm(total=total if total > 1 else None, unit=unit))
        bar = _bars[0]
        bar.set_postfix_str(f"error {float(error):.1e}", refresh=False)
        bar.update(min(int(ended), total - bar.n) if total > 1 else max(int(steps) - bar.n, 0))


def _close(status: Any) -> None:
    with _lock:
        while _bars:
            _bars.pop().close()
