"""Other libraries' matrices and operators."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from etajax._core.input import as_numbers, as_shape
from etajax._core.operator import Block, Operator, Product
from etajax._core.pairs import as_pairs, complex_dtype, from_pairs, is_complex
from etajax._core.pytree import static
from etajax.operators._design import is_foreign, read_operator
from etajax.operators._functions import Linear


def as_operator(A: Any, shape: Any = None) -> Operator:
    """An operator from an array, a sparse matrix, or a SciPy, PyLops or lineax operator.

    SciPy's and PyLops' run on the host: each product is a callback, and no derivative reaches their
    parameters.

    Args:
        A: The linear map.
        shape: That of x, if it is not a vector. `A` sees x flattened row by row, and penalties such
            as total variation see the image.

    >>> import numpy as np
    >>> from etajax import operators
    >>> operators.as_operator(np.ones((1, 4)), (2, 2))(np.eye(2)).tolist()
    [2.0]
    """
    if A is None:
        raise TypeError("`A` is None, where a matrix or an operator is needed.")
    if not is_foreign(A):
        operator = read_operator(A, "A", real=False)
    elif hasattr(A, "mv"):
        operator = Linear(_lineax_product, A.in_structure().shape, A)
    else:
        operator = OnHost(A)
    if shape is None or (shape := as_shape(shape, "shape")) == operator.in_shape:
        return operator
    if math.prod(shape) != math.prod(operator.in_shape):
        raise ValueError(
            f"`shape` {shape} has {math.prod(shape)} entries, but `A` takes "
            f"{math.prod(operator.in_shape)}."
        )
    return Product(operator, Block(0, shape[0], shape, operator.in_shape))


def _lineax_product(x: Array, A: Any) -> Array:
    return A.mv(x.astype(A.in_structure().dtype))


class OnHost(Operator):
    """An object with `shape`, `matvec` and `rmatvec`, which take NumPy's vectors."""

    source: Any = static()

    def __post_init__(self) -> None:
        # An error inside a callback would surface only as one of XLA's.
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(self.in_shape), rng.standard_normal(self.out_shape)
        x = x + 1j * x[::-1] if self._complex else x
        image = np.ravel(self.source.matvec(x))
        y = y + image * len(y) ** 0.5 / (np.linalg.norm(image) or 1)
        try:
            back = np.ravel(self.source.rmatvec(y))
        except NotImplementedError as error:
            raise TypeError("`A` has no `rmatvec`, and every solver needs the adjoint.") from error
        if not abs(np.vdot(image, y) - np.vdot(x, back)) <= _MISMATCH * np.linalg.norm(
            image
        ) * np.linalg.norm(y):
            raise ValueError("The `rmatvec` of `A` is not the adjoint of its `matvec`.")

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (int(self.source.shape[1]),)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (int(self.source.shape[0]),)

    @property
    def _gatherable(self) -> bool:
        return False

    @property
    def _complex(self) -> bool:
        return np.dtype(getattr(self.source, "dtype", float)).kind == "c"

    def __call__(self, x: Array) -> Array:
        return self._times(as_numbers(x, "x"), False)

    def adjoint(self, y: Array) -> Array:
        return self._times(as_numbers(y, "y"), True)

    def _times(self, x: Array, transposed: bool) -> Array:
        if is_complex(x) and not self._complex:
            return from_pairs(self._times(as_pairs(x), transposed))
        x = x.astype(complex_dtype(x.dtype)) if self._complex else x
        return _product.bind(x, source=self.source, transposed=transposed)


_MISMATCH = 1e-5  # of an adjoint, which may compute in float32


def _image(x: Any, *, source: Any, transposed: bool) -> Any:
    return x.update(shape=(int(source.shape[transposed]), *x.shape[1:]), weak_type=False)


def _called_back(x: Array, *, source: Any, transposed: bool) -> Array:
    image = jax.ShapeDtypeStruct((int(source.shape[transposed]), *x.shape[1:]), x.dtype)
    times = source.rmatvec if transposed else source.matvec

    def on_host(x: Any) -> np.ndarray:
        columns = np.array(x).reshape(len(x), -1).T
        images = [np.ravel(times(np.ascontiguousarray(column))) for column in columns]
        return np.stack(images, -1).reshape(image.shape).astype(image.dtype)

    return jax.pure_callback(on_host, image, x)


def _transpose(cotangent: Array, x: Any, *, source: Any, transposed: bool) -> list[Array]:
    cotangent = ad.instantiate_zeros(cotangent).conj()
    return [_product.bind(cotangent, source=source, transposed=not transposed).conj()]


def _batched(args: Any, axes: Any, **settings: Any) -> tuple[Array, int]:
    x = jnp.moveaxis(args[0], axes[0], -1)
    return _product.bind(x, **settings), x.ndim - 1


# A callback has no derivative of its own, and a linear primitive has those of every order.
_product = Primitive("etajax_product_on_host")
_product.def_impl(_called_back)
_product.def_abstract_eval(_image)
ad.deflinear2(_product, _transpose)
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(
    _product, mlir.lower_fun(_called_back, multiple_results=False), cacheable=False
)
