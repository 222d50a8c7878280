"""A parametrised CVXPY problem as a differentiable JAX function. It needs `etajax[cvxpy]`."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from etajax._api.solve import solve
from etajax._core.input import as_array, read, working_dtype
from etajax._core.tracing import recent
from etajax._engine.solution import Solution
from etajax._linalg.pattern import Matrix, Pattern
from etajax._model.problem import Problem
from etajax.constraints._cones import Cones
from etajax.losses._quadratic import Quadratic
from etajax.operators._sparse import Sparse

__all__ = ["Layer"]


class Layer:
    """Maps the values of a problem's parameters to those of its variables at the solution.

    CVXPY is used only here, to find the sparse matrices that take the parameters to the data of a
    cone program (Agrawal et al., 2019). A call is those products and a `solve`, all in JAX.

    Args:
        problem: A `cvxpy.Problem` that is DPP.
        parameters: All its parameters, in the order in which their values will be given.
        variables: Those to return.
        **options: Those of `solve`, such as `tol` and `smoothing`.

    >>> import cvxpy as cp
    >>> from etajax.cvxpy import Layer
    >>> x, target = cp.Variable(2), cp.Parameter(2)
    >>> nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= 1])
    >>> Layer(nearest, [target], [x])([3.0, 4.0])[0].round(4).tolist()
    [0.6, 0.8]
    """

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
    ) -> None:
        parameters, variables = list(parameters), list(variables)
        _check(problem, parameters, variables)
        self._options, self._shapes = options, [(p.name(), p.shape) for p in parameters]
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._symmetric = [p.ndim == 2 and p.is_symmetric() for p in parameters]
        problem, variables = _without_attributes(problem, variables)
        data, chain = _cone_program(problem)
        program, dims = data[cp.settings.PARAM_PROB], data["dims"]
        self._cones = {"zero": dims.zero, "nonnegative": dims.nonneg, "exponential": dims.exp}
        self._cones |= {"second_order": dims.soc, "semidefinite": dims.psd}
        starts = [program.var_id_to_col[v.id] for v in variables]
        self._places = [
            a + np.arange(v.size).reshape(v.shape, order="F")
            for a, v in zip(starts, variables, strict=True)
        ]

        # A tensor has a row for each entry of the data, column by column; and a column for each
        # entry of a parameter, and last for the constant.
        self._read, columns = _columns(parameters, chain, program)
        n, m = int(program.x.size), int(program.constr_size)
        self._q = scipy.sparse.csc_array(program.q)[:, columns]
        self._P = None if program.P is None else _entries(program.P, columns, (n, n))
        self._A = _entries(program.A, columns, (m, n + 1)) if m else None

    def __call__(self, *values: Any) -> tuple[Array, ...]:
        """The value of each variable, given that of each parameter."""
        return self.solve(*values).x

    def solve(self, *values: Any) -> Solution:
        """The whole `Solution`, whose x is what a call returns. Its objective is the problem's."""
        if len(values) != len(self._shapes):
            raise TypeError(f"This layer takes {len(self._shapes)} parameters, not {len(values)}.")
        arrays = [read(value, name) for value, (name, _) in zip(values, self._shapes, strict=True)]
        for array, (name, shape) in zip(arrays, self._shapes, strict=True):
            if array.shape != shape:
                raise ValueError(
                    f"The parameter `{name}` has shape {shape}, but its value has {array.shape}. "
                    "For a batch, use `jax.vmap`."
                )
        dtype = working_dtype(*(a.dtype for a in arrays if a.ndim))
        arrays = [as_array(a, "parameter", dtype) for a in arrays]
        problem, constant = _stated(arrays, layer=self, dtype=dtype)
        solution = solve(problem, **self._options)
        x = tuple(solution.x[places] for places in self._places)
        return solution.replace(x=x, objective=self._sign * (solution.objective + constant))

    def _problem(self, values: list[Array], dtype: Any) -> tuple[Problem, Array]:
        """The cone program, and the constant of its objective."""
        values = [
            (a + a.T) / 2 if same else a for a, same in zip(values, self._symmetric, strict=True)
        ]
        entries = (a.ravel()[read] for a, read in zip(values, self._read, strict=True))
        flat = jnp.concatenate([*entries, jnp.ones(1, dtype)])

        def product(tensor: Any) -> Array:
            return Matrix.of_scipy(tensor, dtype)(flat)

        q, P, cones = product(self._q), None, None
        if self._P is not None and len(self._P[0].rows):
            P = Sparse.of(self._P[0], product(self._P[1]))
        if self._A is not None:
            # CVXPY's rows say that Ax + b lies in the cones, with b as A's last column.
            pattern, data = self._A[0], product(self._A[1])
            (m, n), count = pattern.shape, int(np.sum(pattern.columns < len(q) - 1))
            A = Sparse.of(
                Pattern((m, n - 1), pattern.rows[:count], pattern.columns[:count]), -data[:count]
            )
            b = jnp.zeros(m, dtype).at[pattern.rows[count:]].set(data[count:])
            cones = Cones(A, b, **self._cones)
        return Problem(Quadratic(P, q[:-1]), None, cones), q[-1]


@recent
def _stated(values: list[Array], *, layer: Layer, dtype: Any) -> tuple[Problem, Array]:
    return layer._problem(values, dtype)


def _check(problem: Any, parameters: list[Any], variables: list[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"`problem` must be a cvxpy.Problem, not {type(problem).__name__}.")
    if problem.is_mixed_integer():
        raise ValueError("`problem` has integer or boolean variables, and a layer must be convex.")
    if not problem.is_dpp():
        rules = (
            "DPP: a product may have a parameter in one factor only"
            if problem.is_dcp()
            else "DCP, and so not DPP"
        )
        raise ValueError(f"`problem` is not {rules}.")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        names = [p.name() for p in problem.parameters()]
        raise ValueError(f"`parameters` must list each of the problem's once: {names}.")
    own = {v.id for v in problem.variables()}
    if not variables or not all(isinstance(v, cp.Variable) and v.id in own for v in variables):
        raise ValueError("`variables` must list some variables of the problem.")
    if any(leaf.is_complex() for leaf in (*parameters, *problem.variables())):
        raise ValueError("`problem` is complex. State it in real and imaginary parts.")


def _without_attributes(problem: Any, variables: list[Any]) -> Any:
    """The problem, with plain variables that equal those wanted.

    CVXPY replaces a variable that has attributes, such as `PSD`, by one of another shape.
    """
    plain = [cp.Variable(v.shape) if v.num_attributes else v for v in variables]
    ties = [a == b for a, b in zip(plain, variables, strict=True) if a is not b]
    return cp.Problem(problem.objective, problem.constraints + ties), plain


def _cone_program(problem: Any) -> Any:
    data, chain, _ = problem.get_problem_data(cp.SCS, enforce_dpp=True)
    if getattr(data["dims"], "p3d", None) or getattr(data["dims"], "pnd", None):
        raise ValueError(
            "`problem` needs a power cone. etajax has zero, non-negative, second-order, "
            "semidefinite and exponential cones."
        )
    return data, chain


def _columns(parameters: list[Any], chain: Any, program: Any) -> tuple[list[Any], np.ndarray]:
    """The entries of each parameter that the tensors read, and their columns, with the constant's.

    Of a symmetric, diagonal or sparse parameter, CVXPY keeps only those that are free.
    """
    read, columns = [], []
    for parameter in parameters:
        places = {parameter.id: np.arange(parameter.size).reshape(parameter.shape)}
        for reduction in chain.reductions:
            places = reduction.param_forward(places)
        ((key, kept),) = places.items()
        read.append(np.ravel(kept, order="F").astype(np.int32))
        columns.append(program.param_id_to_col[key] + np.arange(np.size(kept)))
    return read, np.concatenate([*columns, [program.total_param_size]])


def _entries(tensor: Any, columns: np.ndarray, shape: tuple[int, int]) -> tuple[Pattern, Any]:
    """The entries of a matrix that can be non-zero, and the rows of its tensor for those."""
    tensor = scipy.sparse.coo_array(scipy.sparse.csc_array(tensor)[:, columns])
    used, rows = np.unique(tensor.row, return_inverse=True)
    compact = scipy.sparse.csr_array((tensor.data, (rows, tensor.col)), (len(used), len(columns)))
    return Pattern(shape, used % shape[0], used // shape[0]), compact
