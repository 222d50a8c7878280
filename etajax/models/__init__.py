"""Ready-made models in factored form. Each returns a `Solution` whose x is the factors."""

from etajax._core.pytree import publish as _publish
from etajax.models._robust_factorisation import robust_factorisation
from etajax.models._schatten import factored_schatten

__all__ = ["factored_schatten", "robust_factorisation"]


_publish(__name__)
