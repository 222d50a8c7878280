"""Ready-made models in factored form. Each returns a `Solution` whose x is the factors."""

from ._robust_factorisation import robust_factorisation
from ._schatten import factored_schatten

__all__ = ["factored_schatten", "robust_factorisation"]
