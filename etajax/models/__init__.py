"""Ready-made models: dictionaries, sparse and low-rank factors, and several kernels."""

from etajax._core.pytree import publish as _publish
from etajax.models._dictionary import dictionary_learning
from etajax.models._kernels import KernelFit, multiple_kernel_learning
from etajax.models._robust_factorisation import robust_factorisation
from etajax.models._schatten import factored_schatten
from etajax.models._sparse_pca import sparse_pca

__all__ = [
    "dictionary_learning",
    "factored_schatten",
    "multiple_kernel_learning",
    "robust_factorisation",
    "sparse_pca",
]


_publish(__name__, KernelFit)
