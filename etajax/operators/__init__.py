"""Linear maps, for use as a loss's `X` or inside `penalties.Composed`."""

from etajax._core.operator import Block, Identity, Operator, Product
from etajax._core.pytree import publish as _publish
from etajax._linalg.pattern import Pattern
from etajax.operators._base import Dense
from etajax.operators._differences import Differences, Incidence
from etajax.operators._foreign import OnHost, as_operator
from etajax.operators._fourier import Fourier
from etajax.operators._functions import Convolution, Linear, PerTask
from etajax.operators._sparse import Sparse, SparseLines
from etajax.operators._wavelet import Wavelet

__all__ = [
    "Convolution",
    "Dense",
    "Differences",
    "Fourier",
    "Identity",
    "Incidence",
    "Linear",
    "Operator",
    "PerTask",
    "Wavelet",
    "as_operator",
]


_publish(__name__, Pattern, Block, OnHost, Product, Sparse, SparseLines)
