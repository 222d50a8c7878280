"""`EtaNewton`'s schedule on a CPU: a window of strengths that share one working set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from etajax._core.control import when
from etajax._core.pytree import each_row, row, stacked
from etajax._engine.schedule import Footprint, Round, Schedule, vectors
from etajax._model.certificate import Certificate
from etajax._model.normal_form import Model, Point
from etajax.operators._design import WithIntercept
from etajax.solvers._eta_newton.dual import leaves_none_free, refined_slope
from etajax.solvers._eta_newton.structure import CACHED_ENTRIES
from etajax.solvers._eta_newton.subproblem import Request, Secant
from etajax.solvers._eta_newton.working_sets import is_narrow, scores, stages

_MAX_REFINEMENTS = 1000  # steps of CG on the dual
_SHARING_LANES = 200  # enough for products with X to run at the speed of matrix products


class _State(NamedTuple):
    correlation: Array  # at the first strength of the window
    forecast: tuple[Array, Array] | None  # a later strength, or −1, and the correlation there
    secant: Secant | None
    refines: Array  # whether the dual has needed more digits than x gives it


class Windows(Schedule):
    """A round is one of the solver's steps, after which one product with X certifies the window."""

    def footprint(self, model: Model, strengths: int) -> Footprint:
        ladder = stages(model, self.width)
        rows = max((stage.rows for stage in ladder if stage.dense), default=0)
        # The lanes of a narrow design share its columns, and hold only their tableaus.
        own = 1.5 * rows**2 if is_narrow(model) else 3 * rows * (len(model.fit.y) + rows)
        design = model.fit.X.X if isinstance(model.fit.X, WithIntercept) else model.fit.X
        cached = 1 if strengths > 1 or ladder[-1].listed else None
        if ladder[-1].listed:  # a list and its support are each as long as all values and places
            own += 4 * (design._stored or 0)
        if strengths == 1 and design._matrix is not None and design._matrix.size <= CACHED_ENTRIES:
            cached = _SHARING_LANES if is_narrow(model) else 1
        return Footprint(vectors(model) * self.width + own, cached)

    def first(self, model: Model, start: Point) -> _State:
        x = start.x
        along = (-jnp.ones((), x.dtype), jnp.zeros_like(x)), Secant.empty(x)
        forecast, secant = along if self.width > 1 else (None, None)
        return _State(-model.gradient(x), forecast, secant, jnp.asarray(False))

    def advance(self, model: Model, state: _State, round_: Round) -> tuple[_State, Point, Array]:
        ranking = scores(model.scaled(round_.strengths[0]), state.correlation)
        if state.forecast is not None:
            t, correlation = state.forecast
            later = scores(model.scaled(jnp.maximum(t, 0)), correlation)
            # What is violated now still goes first.
            later = jnp.where(ranking > 0, ranking + jnp.maximum(later.max(), 0), later)
            ranking = jnp.where(t >= 0, jnp.maximum(ranking, later), ranking)
        # A round without progress asks for more accuracy, and for a larger working set.
        tol = round_.tol * 0.1 ** round_.stalls.astype(round_.tol.dtype)
        request = Request(
            round_.strengths,
            round_.budgets,
            tol,
            round_.live,
            round_.stalls,
            ranking,
            round_.start.slope,
        )
        before = self.solver.init(model, round_.start)._replace(
            request=request, secant=state.secant
        )
        after = self.solver.step(model, before)
        points, refines = after.points, state.refines | (round_.stalls > 0)
        if leaves_none_free(model) and not model.fit._by_gradients:
            points = _with_slopes(model, round_, points, refines & round_.live)
        return state._replace(secant=after.secant, refines=refines), points, after.steps

    def review(
        self, model: Model, state: _State, round_: Round, seen: Certificate, finished: Array
    ) -> _State:
        width, forecast, secant = self.width, state.forecast, state.secant
        current = 0 if width == 1 else jnp.minimum(finished, width - 1)
        correlation = row(seen.correlation, current)
        if secant is not None:
            # The correlations drift steadily along the path.
            pair = round_.strengths, seen.correlation
            t, ahead = (2 * a[-1] - a[(width - 1) // 2] for a in pair)
            forecast = jnp.where(finished > 0, jnp.maximum(t, 0), -1), ahead
            secant = secant._replace(stride=jnp.where(finished == width, secant.stride, 0))
        return _State(correlation, forecast, secant, state.refines)


def _with_slopes(model: Model, round_: Round, points: Point, refines: Array) -> Point:
    """The points with their predictions and slopes, which are refined if that is asked."""

    def refined(t: Array, x: Array, z: Array, slope: Array) -> Array:
        correlation, steps = model.fit.X.adjoint(-slope), min(_MAX_REFINEMENTS, 10 * x.size)
        return refined_slope(model.scaled(t), x, z, slope, correlation, round_.tol, steps)

    zs = each_row(model.fit.X, points.x) if points.prediction is None else points.prediction
    slopes = when(
        refines,
        lambda slopes: lax.map(lambda a: refined(*a), (round_.strengths, points.x, zs, slopes)),
        each_row(model.fit._gradient, zs) if points.slope is None else points.slope,
    )
    return points.replace(prediction=zs, slope=slopes, _refined=stacked(refines, len(zs)))
