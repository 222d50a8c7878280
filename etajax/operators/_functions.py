"""Operators given by a linear function, whose adjoint comes from transposing it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax

from etajax._core.closures import HoldsFunctions, lift
from etajax._core.input import as_array, as_count, as_numbers, as_shape, read, working_dtype
from etajax._core.operator import Operator
from etajax._core.pairs import as_pairs, complex_dtype, from_pairs, is_complex
from etajax._core.pytree import static


class Transposed(Operator):
    """A subclass gives `shape` and `_apply`, for an x of just that shape."""

    if TYPE_CHECKING:

        @property
        def shape(self) -> tuple[int, ...]: ...
        def _apply(self, x: Array) -> Array: ...

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return jax.eval_shape(self._apply, self._argument(self._dtype)).shape

    @property
    def _complex(self) -> bool:
        return is_complex(self)

    def _argument(self, dtype: Any) -> jax.ShapeDtypeStruct:
        """What `_apply` takes at that precision."""
        return jax.ShapeDtypeStruct(self.shape, complex_dtype(dtype) if self._complex else dtype)

    def _image(self, x: Array) -> Array:
        return self._apply(x).astype(x.dtype)

    def __call__(self, x: Array) -> Array:
        return self._carried(self._image, as_numbers(x, "x"), len(self.shape))

    def adjoint(self, y: Array) -> Array:
        y = as_numbers(y, "y")
        transpose = jax.linear_transpose(self._image, self._argument(working_dtype(y.dtype)))
        return self._carried(lambda y: transpose(y.conj())[0].conj(), y, len(self.out_shape))

    def _carried(self, fun: Callable[[Array], Array], x: Array, rank: int) -> Array:
        """`fun` on the leading axes of x and, if it is real, on each part of a complex x."""
        if is_complex(x) and not self._complex:
            return from_pairs(self._carried(fun, as_pairs(x), rank))
        for _ in range(x.ndim - rank):
            fun = jax.vmap(fun, -1, -1)
        return fun(x.astype(self._argument(x.dtype).dtype))


class Linear(Transposed, HoldsFunctions):
    """Any linear function `fun(x, *args)` of an array of `shape`.

    `jax.linear_transpose` gives the adjoint. Solutions are differentiable in `args`, and in the
    arrays that `fun` closes over. If `fun` gives a real array a complex image, it is called with
    complex ones. Otherwise it acts on the real and the imaginary part of a complex x alike.
    """

    fun: Callable[..., Array] = static()
    shape: tuple[int, ...] = static()
    args: tuple[Any, ...]
    _complex: bool = static(default=False)

    def __init__(self, fun: Callable[..., Array], shape: Any, *args: Any) -> None:
        self._set(fun=fun, shape=as_shape(shape, "shape"), args=args, _complex=False)
        zeros = jnp.zeros(self.shape, self._dtype)
        with jax.numpy_dtype_promotion("standard"):
            image = self._apply(zeros)
        self._set(_complex=is_complex(image))
        if not isinstance(image, jax.core.Tracer) and jnp.any(image != 0):
            raise ValueError("`fun` is not linear: it does not map zero to zero.")
        try:
            jax.eval_shape(self.adjoint, image.astype(self._argument(zeros.dtype).dtype))
        except Exception as error:  # JAX has no one exception for this
            raise ValueError("`fun` is not linear, or JAX cannot transpose it.") from error

    def _apply(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.fun(x, *self.args)


def with_lifted_operators(tree: Any, dtype: Any) -> Any:
    """`tree`, with the closure of each `Linear` in it lifted, for inputs of `dtype`."""

    def lifted(node: Any) -> Any:
        if not isinstance(node, Linear):
            return node
        return lift(node, node.args, dtype, fun=(node.fun, [(node._argument(dtype),)]))

    return jax.tree.map(lifted, tree, is_leaf=lambda node: isinstance(node, Linear))


class Convolution(Transposed):
    """Convolution of an array of `shape` with `kernel`, which has as many axes.

    Args:
        kernel: No larger than the array.
        shape: That of the array.
        mode: "same", "full" or "valid", with zeros outside as in `scipy.signal.convolve`.
            "circular" is "same" with wrap-around, and "reflect" with a mirror at each edge.
        origin: The index of the kernel's centre, for all axes or for each. By default it is
            (k − 1) // 2 of k entries; `scipy.ndimage` takes k // 2. Not for "full" or "valid".
    """

    kernel: Any
    shape: tuple[int, ...] = static()
    mode: str = static(default="same")
    origin: Any = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(kernel=as_numbers(self.kernel, "kernel"), shape=as_shape(self.shape, "shape"))
        if self.mode not in ("same", "full", "valid", "circular", "reflect"):
            raise ValueError(
                f"`mode` must be same, full, valid, circular or reflect, not {self.mode!r}."
            )
        sides = self.kernel.shape
        if len(sides) != len(self.shape) or any(map(int.__gt__, sides, self.shape)):
            raise ValueError(f"`kernel` of shape {sides} does not fit an array of {self.shape}.")
        if self.origin is None:
            return
        if self.mode in ("full", "valid"):
            raise ValueError(f"`origin` has no effect with the `mode` {self.mode!r}.")
        origin = self.origin if np.iterable(self.origin) else (self.origin,) * len(sides)
        origin = tuple(as_count(index, "origin", 0) for index in origin)
        if len(origin) != len(sides) or any(map(int.__ge__, origin, sides)):
            raise ValueError(f"`origin` {origin} is no index of a `kernel` of shape {sides}.")
        self._set(origin=origin)

    @property
    def _centre(self) -> tuple[int, ...]:
        return self.origin or tuple((k - 1) // 2 for k in self.kernel.shape)

    @property
    def _circulant(self) -> bool:
        return self.mode == "circular"

    def _wrapped(self) -> Array:
        """The kernel in the array's shape, with its centre first.

        Rolling the image instead would have XLA copy that into every kernel that reads it.
        """
        axes = zip(self.kernel.shape, self._centre, self.shape, strict=True)
        places = np.ix_(*((np.arange(k) - c) % n for k, c, n in axes))
        blank = jnp.zeros(self.shape, self.kernel.dtype)
        return blank.at[places].set(self.kernel, unique_indices=True)

    def _spectrum(self) -> Array | None:
        return jnp.abs(jnp.fft.fftn(self._wrapped())) ** 2 if self._circulant else None

    def _apply(self, x: Array) -> Array:
        sides, axes = self.kernel.shape, tuple(range(x.ndim))
        full = tuple(n + k - 1 for n, k in zip(self.shape, sides, strict=True))
        size = self.shape if self.mode == "circular" else tuple(map(scipy.fft.next_fast_len, full))
        centre = self._centre
        kernel = (self._wrapped() if self._circulant else self.kernel).astype(x.dtype)
        if self.mode == "reflect":
            margins = [(k - 1 - c, c) for k, c in zip(sides, centre, strict=True)]
            x = lax.optimization_barrier(jnp.pad(x, margins, mode="symmetric"))
        fft, ifft = (
            (jnp.fft.fftn, jnp.fft.ifftn) if self._complex else (jnp.fft.rfftn, jnp.fft.irfftn)
        )
        y = ifft(fft(x, size, axes) * fft(kernel, size, axes), size, axes)
        if self.mode == "circular":
            return y
        if self.mode == "same":
            return lax.slice(y, centre, [c + n for c, n in zip(centre, self.shape, strict=True)])
        if self.mode in ("valid", "reflect"):
            return lax.slice(y, [k - 1 for k in sides], x.shape)
        return lax.slice(y, [0] * x.ndim, full)

    def norm(self) -> Array:
        if (spectrum := self._spectrum()) is not None:
            return jnp.sqrt(spectrum.max())
        if self.mode == "reflect":  # which may count a pixel several times
            return super().norm()
        # The first is sure, and tight for a blur; a kernel that changes sign needs the estimate.
        return jnp.minimum(jnp.sum(jnp.abs(self.kernel)), super().norm())

    def _diagonal(self, weights: Array) -> Array:
        if self.mode == "reflect" or self._complex:
            return super()._diagonal(weights)
        squares = self.replace(kernel=self.kernel**2).adjoint(weights)
        return jnp.maximum(squares, 0)  # which the FFT rounds


class PerTask(Transposed):
    """A design per task: row i of `X` predicts from column `task[i]` of the coefficients.

    Args:
        X: The rows of all tasks, stacked.
        task: Each row's task, from 0 to `tasks` − 1.
        tasks: The number of tasks.
    """

    X: Any
    task: Any
    tasks: int = static()

    def __post_init__(self) -> None:
        X, task = as_array(self.X, "X"), read(self.task, "task")
        if X.ndim != 2 or task.shape != X.shape[:1] or task.dtype.kind not in "iu":
            raise ValueError(f"`task` must hold one integer for each row of `X`, {X.shape}.")
        tasks = as_count(self.tasks, "tasks")
        if not isinstance(task, jax.core.Tracer) and not 0 <= task.min() <= task.max() < tasks:
            raise ValueError(f"`task` must lie between 0 and {tasks - 1}.")
        self._set(X=X, task=jnp.asarray(task, jnp.int32), tasks=tasks)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the coefficients: features by tasks."""
        return (self.X.shape[1], self.tasks)

    def _apply(self, x: Array) -> Array:
        return jnp.sum(self.X * x.T.at[self.task].get(mode="fill"), 1)

    def _diagonal(self, weights: Array) -> Array:
        return self.replace(X=self.X**2).adjoint(weights)
