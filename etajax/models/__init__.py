"""Ready-made models: low-rank factors, and several kernels."""

from etajax._core.pytree import publish as _publish
from etajax.models._kernels import KernelFit, multiple_kernel_learning
from etajax.models._robust_factorisation import robust_factorisation
from etajax.models._schatten import factored_schatten

__all__ = ["factored_schatten", "multiple_kernel_learning", "robust_factorisation"]


_publish(__name__, KernelFit)
