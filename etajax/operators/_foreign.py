"""Other libraries' matrices and operators."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from etajax._core.closures import CallsBack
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


class OnHost(Operator, CallsBack):
    """An object with `shape`, `matvec` and `rmatvec`, which take NumPy's vectors."""

    source: Any = static()
    # What its products show, since a declared dtype is often left at a default.
    _gives_complex: bool = static(default=False)
    _takes_reals: bool = static(default=False)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(self.in_shape), rng.standard_normal(self.out_shape)
        self._set(_gives_complex=_has_imaginary_part(self.source.matvec(x)))
        y = y + 1j * y[::-1] if self._complex else y
        try:
            back = self.source.rmatvec(y)
        except NotImplementedError as error:
            raise TypeError("`A` has no `rmatvec`, and every solver needs the adjoint.") from error
        real = bool(np.any(back)) and not _has_imaginary_part(back)
        self._set(_takes_reals=self._complex and real)
        x = x + 1j * x[::-1] if self._complex and not self._takes_reals else x
        # An error inside a callback would surface only as one of XLA's.
        image = np.ravel(self.source.matvec(x))
        image = image if self._complex else image.real
        y = y + image * len(y) ** 0.5 / (np.linalg.norm(image) or 1)
        mismatch = np.vdot(image, y) - np.vdot(x, np.ravel(self.source.rmatvec(y)))
        if not abs(mismatch.real) <= _MISMATCH * np.linalg.norm(image) * np.linalg.norm(y):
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
        return self._gives_complex or np.dtype(getattr(self.source, "dtype", float)).kind == "c"

    @property
    def _of_reals(self) -> bool:
        return self._takes_reals

    def __call__(self, x: Array) -> Array:
        return self._times(as_numbers(x, "x"), False)

    def adjoint(self, y: Array) -> Array:
        return self._times(as_numbers(y, "y"), True)

    def _times(self, x: Array, transposed: bool) -> Array:
        if is_complex(x) and not self._complex:
            return from_pairs(self._times(as_pairs(x), transposed))
        x = x.astype(complex_dtype(x.dtype)) if self._complex else x
        return _product.bind(x, source=self.source, transposed=transposed, reals=self._takes_reals)


_MISMATCH = 1e-5  # of an adjoint, which may compute in float32


def _has_imaginary_part(v: Any) -> bool:
    return bool(np.linalg.norm(np.imag(v)) > _MISMATCH * np.linalg.norm(v))


def _image(x: Any, *, source: Any, transposed: bool, reals: bool) -> Any:
    return x.update(shape=(int(source.shape[transposed]), *x.shape[1:]), weak_type=False)


def _called_back(x: Array, *, source: Any, transposed: bool, reals: bool) -> Array:
    """The numbers travel as their bits: the callback's thread is outside any `jax.enable_x64`."""
    shape, dtype = x.shape, x.dtype
    times = source.rmatvec if transposed else source.matvec
    parts = as_pairs(x) if is_complex(x) else x
    bits = lax.bitcast_convert_type(parts, jnp.uint32)
    image = jax.ShapeDtypeStruct((int(source.shape[transposed]), *bits.shape[1:]), bits.dtype)

    def on_host(bits: Any) -> np.ndarray:
        columns = np.array(bits).ravel().view(dtype).reshape(shape[0], -1).T
        columns = columns.real if reals and not transposed else columns
        images = np.stack([np.ravel(times(np.ascontiguousarray(c))) for c in columns], -1)
        images = images if dtype.kind == "c" else images.real
        return images.astype(dtype).ravel().view(np.uint32).reshape(image.shape)

    parts = lax.bitcast_convert_type(jax.pure_callback(on_host, image, bits), parts.dtype)
    return from_pairs(parts) if is_complex(x) else parts


def _transpose(cotangent: Array, x: Any, *, transposed: bool, **settings: Any) -> list[Array]:
    cotangent = ad.instantiate_zeros(cotangent).conj()
    return [_product.bind(cotangent, transposed=not transposed, **settings).conj()]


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
