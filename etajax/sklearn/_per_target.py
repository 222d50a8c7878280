"""Figures that are one number here, and one for each column of y in scikit-learn."""

from collections.abc import Iterator
from typing import Any, Self


class _PerTarget:
    """A number that also reads as a sequence of `targets` copies of itself.

    All columns are solved together, so one gap bounds the excess of each.
    """

    targets: int

    @classmethod
    def of(cls, value: Any, targets: int) -> Self:
        number = cls(value)  # type: ignore[call-arg]
        number.targets = targets
        return number

    @property
    def shape(self) -> tuple[int]:
        return (self.targets,)

    def __len__(self) -> int:
        return self.targets

    def __iter__(self) -> Iterator[Any]:
        return iter([self.real] * self.targets)  # type: ignore[attr-defined]

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]


class Gaps(_PerTarget, float):
    """`dual_gap_`."""


class Counts(_PerTarget, int):
    """`n_iter_`."""
