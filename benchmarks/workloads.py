"""The workloads: which contenders meet on which data, and the ratios to reach."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import problems
from benchmarks.judges import CERTIFIED, GRADIENT, NEAR_OPTIMAL
from benchmarks.task import Task

FASTEST = "fastest"


@dataclass(frozen=True)
class Target:
    """A ratio to report: the time of the fastest contender in `family` over etajax's."""

    family: str
    test: str
    ratio: float | None = None


@dataclass(frozen=True)
class Case:
    """One task and its contenders, likely winners first: they set the others' time limit."""

    workload: str
    dataset: str
    title: str
    build: Callable[[str, Path | None], Task]
    subjects: tuple[str, ...]
    peers: tuple[str, ...]
    targets: tuple[Target, ...]
    tests: tuple[str, ...] = (NEAR_OPTIMAL, CERTIFIED)  # The easier one first.
    threshold: float = 1e-6
    first_call: bool = False  # Ratios are of first calls, not of warm ones.
    memory_limit: float | None = None  # In MB.
    baseline: "Case | None" = None  # A tenth of this one's size.


PATH, SOLVE, VMAP = ("etajax path",), ("etajax solve",), ("etajax vmap",)
CD = ("adelie", "celer", "skglm")
LASSO = ("scikit-learn LARS", *CD, "scikit-learn CD")
TALL = ("scikit-learn LARS", "scikit-learn CD", *CD)


def _both(family: str, certified: float | None, near: float | None = None) -> tuple[Target, ...]:
    return Target(family, CERTIFIED, certified), Target(family, NEAR_OPTIMAL, near)


def _path(
    workload: str,
    dataset: str,
    targets: tuple[Target, ...],
    peers: tuple[str, ...] = LASSO,
    memory_limit: float | None = None,
    **options: Any,
) -> Case:
    grouped, single = "group_size" in options, options.get("dtype") == "float32"
    title = "Logistic" if "logistic" in options else "Group Lasso" if grouped else "Lasso"
    title += " path" + (f" to λmax/{1 / options['ratio']:g}" if "ratio" in options else "")
    title += (", intercept" if "intercept" in options else "") + (", float32" if single else "")
    return Case(
        workload,
        dataset,
        title,
        partial(problems.path, **options),
        PATH,
        CD if grouped or "logistic" in options else peers,
        targets,
        # Rounding the exact answer to float32 can alone leave a gap above 1e-6.
        threshold=1e-4 if single else 1e-6,
        memory_limit=memory_limit,
    )


def _scaling() -> list[Case]:
    case = partial(Case, "scaling", peers=(), targets=(), tests=(CERTIFIED,))
    path = partial(case, build=problems.path, subjects=PATH)
    base, few = path("200x1000", "Lasso path"), partial(problems.coding, batch=200)
    batch = case("usps", "200 Lassos", few, VMAP)
    return [
        base,
        path("2000x1000", "Lasso path, 10× the rows", baseline=base),
        path("200x10000", "Lasso path, 10× the columns", baseline=base),
        batch,
        case("usps", "2000 Lassos", problems.coding, VMAP, baseline=batch),
    ]


_WIDE = (*_both("CD", 10, 3), Target("LARS", CERTIFIED, 1.5))
_TALL = (Target(FASTEST, CERTIFIED, 1), Target("CD", NEAR_OPTIMAL, 1))
_GENERAL = _both(FASTEST, None)

CASES = [
    *(_path("A", name, _WIDE, memory_limit=1000) for name in ("leukemia", "riboflavin", "singh")),
    _path("B", "500x5000", (*_both("CD", 3, 1), Target("LARS", CERTIFIED, 1))),
    *(_path("C", name, _TALL, TALL) for name in ("usps", "spam")),
    _path("D", "leukemia", _both("CD", 1.5, 1), logistic=True),
    _path("E", "singh", _both("CD", 10, 1), group_size=5),
    _path("E", "500x5000", _both("CD", 1, 1), group_size=5),
    Case(
        "F",
        "usps",
        "2000 Lassos",
        problems.coding,
        VMAP,
        ("SPAMS", "sparse_encode", "jaxopt vmap"),
        (*_both("jaxopt", 30), *_both("SPAMS", 1 / 5)),
    ),
    Case(
        "G",
        "leukemia",
        "Gradient in λ",
        problems.gradient,
        ("etajax grad",),
        ("etajax forward", "jaxopt grad"),
        (Target("jaxopt", GRADIENT, 100), Target("etajax forward", GRADIENT, 1 / 1.5)),
        tests=(GRADIENT,),
    ),
    Case(
        "H",
        "camera",
        "TV denoising",
        problems.denoising,
        SOLVE,
        ("scikit-image",),
        (Target("scikit-image", NEAR_OPTIMAL, 15),),
        tests=(NEAR_OPTIMAL,),
        threshold=1e-4,
    ),
    Case(
        "I",
        "jester5k",
        "Matrix completion",
        problems.completion,
        SOLVE,
        ("soft-impute",),
        _both("soft-impute", 10),
    ),
    Case(
        "J",
        "basehock",
        "Sparse Lasso path",
        problems.sparse_path,
        PATH,
        ("skglm", "adelie", "celer", "scikit-learn CD"),
        _both("CD", 1),
    ),
    Case(
        "K",
        "leukemia",
        "First call",
        problems.path,
        SOLVE + PATH,
        ("skglm fit",),
        (Target("CD", CERTIFIED, 1),),
        tests=(CERTIFIED,),
        first_call=True,
    ),
    Case(
        "small",
        "diabetes",
        "Eager Lasso, intercept",
        problems.small_fit,
        SOLVE,
        ("scikit-learn fit",),
        _both("CD", 1),
    ),
    Case(
        "sparse",
        "20000x500000",
        "Sparse Lasso, intercept",
        problems.large_sparse_fit,
        SOLVE,
        ("celer fit", "skglm fit", "scikit-learn fit"),
        _both("CD", None),
        memory_limit=4000,
    ),
    *_scaling(),
    _path("extra", "colon", _GENERAL),
    _path("extra", "colon", _GENERAL, logistic=True),
    _path("extra", "bardet", _GENERAL, group_size=5),
    _path("extra", "splice", _GENERAL, group_size=4),
    _path("extra", "saheart", _GENERAL, logistic=True),
    _path("extra", "colon", _GENERAL, ratio=1e-3),
    _path("extra", "colon", _GENERAL, intercept=True),
    _path("extra", "colon", _GENERAL, dtype="float32"),
]

WORKLOADS = list(dict.fromkeys(case.workload for case in CASES))
DEFAULT_WORKLOADS = [name for name in WORKLOADS if len(name) == 1]
