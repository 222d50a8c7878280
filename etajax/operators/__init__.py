"""Linear maps, for use as a loss's `X` or inside `penalties.Composed`."""

from ._base import Dense, Identity, Operator

__all__ = ["Dense", "Identity", "Operator"]
