"""Figures that are one number here, and one for each column of y in scikit-learn."""

from typing import Any, Self


class _PerTarget:
    """A number that also reads as a sequence of `targets` copies of itself.

    All columns are solved together, so one gap bounds the excess of each. It has no `__iter__`,
    so that pandas still takes it for a number.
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

    def __getitem__(self, index: Any) -> Any:
        return ([self.real] * self.targets)[index]  # type: ignore[attr-defined]


class Gaps(_PerTarget, float):
    """`dual_gap_`."""


class Counts(_PerTarget, int):
    """`n_iter_`."""
