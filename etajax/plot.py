"""Pictures of paths, cross-validations and convergence. Each function returns its axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "etajax.plot needs matplotlib. Install it with `pip install matplotlib`."
    ) from error

from etajax._api.selection import CrossValidation
from etajax._core.input import as_count
from etajax._engine.solution import Solution

__all__ = ["convergence", "cross_validation", "path"]

_LEGEND_COLUMNS, _LEGEND_ROW = 3, 0.07  # a row is this share of the curves' height
_QUANTITIES = {"error": "relative error", "gap": "duality gap", "objective": "objective"}


def path(
    result: Solution | CrossValidation,
    feature_names: Any = None,
    *,
    top: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw each coefficient against the strength. A row of a matrix is drawn as its norm.

    Args:
        result: What `etajax.path` returns, or `cross_validate`, whose choices are then marked.
        feature_names: A name per feature. By default, the columns' names if X was a data frame.
        top: How many of the largest coefficients to colour and name. The others are grey.
        ax: The axes to draw on; by default, those of a new figure.
    """
    fits = result.path if isinstance(result, CrossValidation) else result
    if not isinstance(fits, Solution) or np.ndim(fits.lams) != 1:  # type: ignore[arg-type]
        raise TypeError("`result` must come from one call of `path` or `cross_validate`.")
    if not hasattr(fits.x, "shape"):
        raise TypeError("`result.x` is a pytree. Pick one array with `result.replace(x=...)`.")
    order = np.argsort(np.asarray(fits.lams))
    lams, x = np.asarray(fits.lams)[order], np.asarray(fits.x)[order]
    x = x.reshape(len(x), x.shape[1] if x.ndim > 1 else 1, -1)
    curves = (x[..., 0] if x.shape[2] == 1 else np.linalg.norm(x, axis=2)).T
    feature_names = fits._names if feature_names is None else feature_names
    names = list(range(len(curves)) if feature_names is None else feature_names)
    if len(names) != len(curves):
        raise ValueError(f"`feature_names` has {len(names)} names for {len(curves)} features.")
    top = as_count(top, "top", least=0)
    sizes = np.abs(np.nan_to_num(curves)).max(1)
    ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]

    ax = _strength_axes(ax, lams)
    rest = [np.column_stack([lams, curves[j]]) for j in ranked[top:]]
    ax.add_collection(LineCollection(rest, colors="0.75", linewidths=0.7, zorder=1))
    # The legend then lists the curves in the order in which they end.
    named = sorted(ranked[:top], key=lambda j: -curves[j, 0])
    lines = [ax.plot(lams, curves[j], label=str(names[j]))[0] for j in named]
    ax.axhline(0, color="black", linewidth=0.6)
    if isinstance(result, CrossValidation):
        lines += _mark_choices(ax, result)
    ax.set_ylabel("coefficient" if x.shape[2] == 1 else "norm of coefficients")
    ax.autoscale_view()
    if lines:
        # Inside the axes it covers no neighbour, and in a margin of its own no curve.
        (bottom, ceiling), rows = ax.get_ylim(), -(-len(lines) // _LEGEND_COLUMNS)
        ax.set_ylim(bottom, ceiling + _LEGEND_ROW * rows * (ceiling - bottom))
        ax.legend(handles=lines, loc="upper center", ncols=_LEGEND_COLUMNS, fontsize="x-small")
    return ax


def cross_validation(result: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Draw the mean held-out loss, a band of one standard error, and the chosen strengths."""
    if not isinstance(result, CrossValidation) or np.ndim(result.lams) != 1:
        raise TypeError("`result` must come from one call of `cross_validate`.")
    order = np.argsort(np.asarray(result.lams))
    lams, mean, error = (
        np.asarray(a)[order] for a in (result.lams, result.mean, result.standard_error)
    )
    ax = _strength_axes(ax, lams)
    (line,) = ax.plot(lams, mean, marker=".", markersize=4, label="mean ± standard error")
    ax.fill_between(lams, mean - error, mean + error, color=line.get_color(), alpha=0.2, lw=0)
    failed = (np.asarray(result.status).any(0) | (np.asarray(result.path.status) != 0))[order]
    if failed.any():
        ax.plot(lams[failed], mean[failed], "x", color="tab:red", label="not converged")
    _mark_choices(ax, result)
    ax.set_ylabel("held-out loss")
    ax.legend(frameon=False)
    return ax


def convergence(
    solutions: Solution | Mapping[str, Solution], quantity: str = "error", *, ax: Axes | None = None
) -> Axes:
    """Draw the history of a solve against its steps.

    Args:
        solutions: What `solve(..., history=True)` returns, or a dictionary of those by label.
        quantity: "error" or "gap", on a logarithmic scale, or "objective".
        ax: The axes to draw on; by default, those of a new figure.
    """
    if quantity not in _QUANTITIES:
        raise ValueError(f"`quantity` must be one of {list(_QUANTITIES)}, not {quantity!r}.")
    labelled: Mapping[Any, Any] = solutions if isinstance(solutions, Mapping) else {None: solutions}
    records = {label: _record(solution, quantity) for label, solution in labelled.items()}
    ax = ax or _new_axes()
    for label, record in records.items():
        # The last step gets a dot, so that a solve of no steps still shows.
        ax.plot(record, marker="o", markersize=4, markevery=[-1], label=label)
    # A solve that ends exactly, at 0, dives off the bottom of the scale.
    if quantity != "objective" and any((record > 0).any() for record in records.values()):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel=_QUANTITIES[quantity])
    if isinstance(solutions, Mapping):
        ax.legend(frameon=False)
    return ax


def _record(solution: Any, quantity: str) -> np.ndarray:
    if not isinstance(solution, Solution):
        raise TypeError(f"`solutions` must come from `solve`, not be {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError("`solutions` has no history. Pass `history=True` to `solve`.")
    record = np.asarray(getattr(solution.history, quantity))
    if record.ndim != 1:
        raise ValueError(
            "`solutions` holds a path or a batch. Pick one solve with "
            "`jax.tree.map(lambda a: a[i], solutions)`."
        )
    if quantity == "gap" and not np.isfinite(record).any():
        raise ValueError('This problem has no duality gap. Use `quantity="error"`.')
    return record[: int(solution.steps) + 1]


def _new_axes() -> Axes:
    return plt.subplots(layout="constrained")[1]


def _strength_axes(ax: Axes | None, lams: np.ndarray) -> Axes:
    """Axes on which the strength falls from left to right, as a path is solved."""
    ax = ax or _new_axes()
    positive = lams[lams > 0]
    if len(positive) == len(lams):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
    if not ax.xaxis_inverted():
        ax.xaxis.set_inverted(True)
    ax.set_xlabel("strength λ")
    return ax


def _mark_choices(ax: Axes, result: CrossValidation) -> list[Any]:
    choices = (result.lam_best, "--", "best λ"), (result.lam_1se, ":", "one-standard-error λ")
    return [
        ax.axvline(float(lam), color="0.3", linestyle=style, linewidth=1, label=label)
        for lam, style, label in choices
    ]
