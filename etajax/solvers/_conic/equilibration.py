"""Scaling a program so that its rows, its columns and its solution are of about size 1."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from etajax._core.arrays import divide, epsilon
from etajax._core.control import fori_loop
from etajax._model.program import Program
from etajax._model.units import geometric_mean
from etajax.constraints._base import DATA_ROUNDING

_SWEEPS = 8  # each halves the logarithm of the imbalance
_LEAST_UNIT = 1e-6  # of the typical right-hand side
# Of the unit, by the data's dtype: rounding to float32 leaves dependent rows in conflict by 1e-7.
_LEAST_SIZE = {"float64": 1e-2, "float32": 1.0}


class Equilibration(NamedTuple):
    """x = columns · x̃ and s = s̃ / rows, and the objective is multiplied by `cost`."""

    columns: Array
    rows: Array
    cost: Array
    empty: Array  # the linear rows of zeros, whose right-hand side is at most rounding error
    unit: Array  # an entry of x̃ that is not negligible, at a cautious guess
    least: Array  # the size of a row or a column whose terms all tend to 0
    rounding: Array  # the epsilon of the data

    @classmethod
    def of(cls, program: Program, data: np.dtype) -> "Equilibration":
        """By Ruiz's (2001) method, with the 1-norm."""
        program = lax.stop_gradient(program)
        A, curvature, cones = program.A.absolute(), jnp.abs(program.P.diagonal()), program.cones
        # A bound on one entry has its own scale, and says nothing of that entry's.
        general = ~np.isin(np.arange(A.shape[0]), program.bounds.rows)

        def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
            columns, rows = scales
            bends = jnp.sqrt(curvature) * columns
            heights = columns * A.adjoint(jnp.where(general, rows, 0)) + divide(bends, bends.max())
            lengths = cones.levelled(rows * A(columns))
            return columns * _inverse(jnp.sqrt(heights)), rows * _inverse(jnp.sqrt(lengths))

        columns, _ = fori_loop(_SWEEPS, sweep, (jnp.ones_like(program.q), jnp.ones_like(program.b)))
        lengths = cones.levelled(A(columns))
        rows = _inverse(lengths)

        b = jnp.where(lengths > 0, jnp.abs(rows * program.b), 0)
        b = jnp.where(b > epsilon(b) * b.max(), b, 0)
        free_move = divide(jnp.max(jnp.abs(program.q) * columns), jnp.max(curvature * columns**2))
        size = jnp.where(b.any() | (free_move == 0), geometric_mean(b), free_move)
        # Bounds may be far from x. It is as large as the objective pulls it, or as a row forces it.
        violation = jnp.where(program.equal, jnp.abs(program.b), -program.b)
        of_general, forced = (jnp.where(general & at, b, 0) for at in (True, violation > 0))
        reach = jnp.maximum(free_move, jnp.where(forced.any(), geometric_mean(forced), 0))
        typical = jnp.where(of_general.any(), geometric_mean(of_general), size)
        unit = jnp.minimum(typical, jnp.where(free_move > 0, reach, size)) / size

        columns, rows = columns * size, rows / size
        cost = 1 / geometric_mean(jnp.abs(program.q) * columns + curvature * columns**2)
        largest = jnp.max(jnp.where(program.absent, 0, jnp.abs(program.b)))
        rounding = jnp.full_like(cost, np.finfo(data).eps)
        empty = (
            cones.linear & (lengths == 0) & (violation <= DATA_ROUNDING + 16 * rounding * largest)
        )
        unit = jnp.clip(unit, _LEAST_UNIT, 1)
        return cls(columns, rows, cost, empty, unit, unit * _LEAST_SIZE[data.name], rounding)

    def applied(self, program: Program) -> Program:
        """The scaled program. Its empty rows say 0 ≤ 1."""
        return program.replace(
            P=program.P.scaled(self.cost * self.columns, self.columns),
            q=self.cost * self.columns * program.q,
            A=program.A.scaled(self.rows, self.columns),
            b=jnp.where(self.empty, 1, self.rows * program.b),
            equal=program.equal & ~self.empty,
            absent=program.absent | self.empty,
        )


def _inverse(sizes: Array) -> Array:
    return divide(1, sizes, 1.0)
