"""The progress bar. This is the only host callback, and it is traced only when asked for."""

import importlib
from typing import Any

import jax
import numpy as np
from jax import Array

_bars: list[Any] = []


def require_tqdm() -> None:
    """Fail before the solve starts if tqdm is missing."""
    try:
        importlib.import_module("tqdm")
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm: install etajax[progress].") from error


def update(done: Array, total: int, steps: Array, error: Array) -> None:
    """Show that `done` of `total` strengths have ended, and how the current one stands."""
    jax.debug.callback(_show, done, total, steps, error)


def _show(done: Any, total: Any, steps: Any, error: Any) -> None:
    from tqdm.auto import tqdm

    done, total = int(np.min(done)), int(np.max(total))
    if not _bars:
        if done > total:
            return
        unit = " strengths" if total > 1 else " steps"
        _bars.append(tqdm(total=total if total > 1 else None, unit=unit))
    bar = _bars[0]
    bar.set_postfix_str(f"error {float(np.max(error)):.1e}", refresh=False)
    bar.update((done if total > 1 else int(np.max(steps))) - bar.n)
    if done >= total:
        _bars.pop().close()
