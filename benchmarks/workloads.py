"""The workloads: which contenders meet on which data."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

from benchmarks import images, problems
from benchmarks.contenders import CONTENDERS
from benchmarks.judges import CERTIFIED, GRADIENT, NEAR_OPTIMAL
from benchmarks.task import Task

FASTEST = "fastest"


@dataclass(frozen=True)
class Target:
    """A ratio to report: the time of the fastest contender in `family` over etajax's."""

    family: str
    test: str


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
ADELIE = ("adelie", "adelie, 2 threads")
CD = (*ADELIE, "celer", "skglm")
GLM = ("glmnet", *ADELIE)  # glmnet has no groups of columns
LASSO = ("scikit-learn LARS", "glmnet", *CD, "scikit-learn CD")
TALL = ("scikit-learn LARS", "glmnet", "scikit-learn CD", *CD)


def _both(family: str) -> tuple[Target, ...]:
    return Target(family, CERTIFIED), Target(family, NEAR_OPTIMAL)


def _path(
    workload: str,
    dataset: str,
    targets: tuple[Target, ...],
    peers: tuple[str, ...] = LASSO,
    memory_limit: float | None = None,
    **options: Any,
) -> Case:
    grouped, single = "group_size" in options, options.get("dtype") == "float32"
    names = ("Logistic", "Multinomial") if "logistic" in options else ("Lasso", "Multi-task Lasso")
    title = names["outputs" in options]
    title = f"Group {title.lower().replace('lasso', 'Lasso')}" if grouped else title
    title += " path"
    title += (", intercept" if "intercept" in options else "") + (", float32" if single else "")
    return Case(
        workload,
        dataset,
        title,
        partial(problems.path, **options),
        PATH,
        peers,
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
    chains = [case("10000", "Total variation", problems.chain, SOLVE)]
    for size in ("100000", "1000000"):
        chains.append(replace(chains[0], dataset=size, baseline=chains[-1]))
    return [
        *chains,
        base,
        path("2000x1000", "Lasso path, 10× the rows", baseline=base),
        path("200x10000", "Lasso path, 10× the columns", baseline=base),
        batch,
        case("usps", "2000 Lassos", problems.coding, VMAP, baseline=batch),
    ]


def _model(
    workload: str, dataset: str, title: str, build: Any, *peers: str, **options: Any
) -> Case:
    """A case that is judged by its objective, with a ratio for each family of peers."""
    families = dict.fromkeys(CONTENDERS[name].family for name in peers)
    targets = tuple(Target(family, NEAR_OPTIMAL) for family in families)
    subjects = options.pop("subjects", SOLVE)
    return Case(
        workload, dataset, title, build, subjects, peers, targets, (NEAR_OPTIMAL,), **options
    )


def _sweep() -> list[Case]:
    """Paths over a grid. Each shape and kind meets the intercepts and dtypes in turn."""
    shapes = ("colon", "300x300", "3000x60")
    kinds = {}, {"logistic": True}, {"group_size": 4}, {"logistic": True, "group_size": 4}
    extras = cycle([{}, {"intercept": True}, {"dtype": "float32"}, {"intercept": True}])
    near = (Target(FASTEST, NEAR_OPTIMAL),)
    cases = [
        _path("sweep", shape, near, ADELIE if "group_size" in kind else GLM, **kind, **next(extras))
        for kind in (*kinds, {"outputs": 5})
        for shape in shapes
    ]
    logistic = partial(problems.sparse_path, logistic=True)
    cases.append(Case("sweep", "basehock", "Sparse logistic path", logistic, PATH, GLM, near))
    return [replace(case, tests=(NEAR_OPTIMAL,)) for case in cases]


_GENERAL = _both(FASTEST)
_fit = partial(partial, problems.model)

CASES = [
    *(
        _path("A", name, _GENERAL, memory_limit=1000)
        for name in ("leukemia", "riboflavin", "singh")
    ),
    _path("A", "singh-64x6829", (*_GENERAL, Target("CD", CERTIFIED))),
    _path("B", "500x5000", _GENERAL),
    *(_path("C", name, _GENERAL, TALL) for name in ("usps", "spam")),
    _path("D", "leukemia", _GENERAL, ("glmnet", *CD), logistic=True),
    *(_path("E", name, _GENERAL, CD, group_size=5) for name in ("singh", "500x5000")),
    _path("E", "singh-64x6829", _GENERAL, CD, group_size=4),
    Case(
        "F",
        "usps",
        "2000 Lassos",
        problems.coding,
        VMAP,
        ("SPAMS", "sparse_encode", "jaxopt vmap"),
        _GENERAL,
    ),
    Case(
        "G",
        "leukemia",
        "Gradient in λ",
        problems.gradient,
        ("etajax grad",),
        ("etajax forward", "jaxopt grad"),
        (Target("jaxopt", GRADIENT), Target("etajax forward", GRADIENT)),
        tests=(GRADIENT,),
    ),
    _model("H", "camera", "TV denoising", problems.denoising, "scikit-image", threshold=1e-4),
    Case(
        "I", "jester5k", "Matrix completion", problems.completion, SOLVE, ("soft-impute",), _GENERAL
    ),
    Case(
        "J",
        "basehock",
        "Sparse Lasso path",
        problems.sparse_path,
        PATH,
        (*GLM, "skglm", "celer", "scikit-learn CD"),
        _GENERAL,
    ),
    _model("J", "2000x20000", "Sparse Lasso path", problems.sparse_path, *GLM, subjects=PATH),
    Case(
        "K",
        "leukemia",
        "First call",
        problems.path,
        (*SOLVE, *PATH, "etajax cross_validate"),
        ("skglm fit",),
        (Target("CD", CERTIFIED),),
        tests=(CERTIFIED,),
        first_call=True,
    ),
    _model("L", "spam", "ℓ1 quantile regression", problems.quantile, "Clarabel", "HiGHS"),
    _model(
        "M",
        "hc1",
        "Total variation",
        partial(problems.trend, order=1, lam=2.0),
        "Clarabel",
        "condat-tv",
    ),
    _model("M", "hc1", "Trend filter", partial(problems.trend, order=2, lam=500.0), "Clarabel"),
    _model(
        *("M", "hc1-6000x1", "Trend filter with few knots"),
        *(partial(problems.trend, order=2, lam=2e4), "Clarabel"),
    ),
    _model(
        "N", "colon", "Zero-sum Lasso", _fit(kind="zero_sum", share=0.1, columns=1000), "Clarabel"
    ),
    _model("N", "colon", "Fused Lasso", _fit(kind="fused", share=0.1, columns=1000), "Clarabel"),
    _model(
        "O",
        "50x100",
        "1000 QPs with gradients, float32",
        problems.programs,
        "qpax",
        "Moreau",
        subjects=("etajax layer",),
        threshold=1e-4,
    ),
    _path("P", "leukemia", _GENERAL, (*GLM, "celer"), outputs=20),
    _path("P", "yeast_multitask", _GENERAL, (*GLM, "celer"), outputs=18),
    _path("Q", "spam", _GENERAL, GLM, logistic=True, intercept=True),
    _path("Q", "usps", _GENERAL, GLM, logistic=True, outputs=10),
    _model("R", "riboflavin", "MCP", _fit(kind="mcp", share=0.05), "skglm model"),
    _model("S", "500x5000", "ℓ1 Cox", _fit(kind="cox", share=0.2), "adelie", "skglm model"),
    _model(
        "S", "riboflavin", "Square-root Lasso", _fit(kind="square_root", share=0.4), "skglm model"
    ),
    _model("S", "riboflavin", "SLOPE", _fit(kind="slope", share=0.025), "sortedl1"),
    *(
        _model(
            "S",
            name,
            title,
            partial(problems.model_path, kind=kind, ratio=ratio),
            *peers,
            subjects=PATH,
        )
        for name, title, kind, ratio, *peers in (
            ("500x5000", "ℓ1 Cox path", "cox", 0.1, *GLM),
            # Below this the fit is perfect, which the peer does not reach.
            ("riboflavin", "Square-root Lasso path", "square_root", 0.25, "skglm model"),
            ("riboflavin", "SLOPE path", "slope", 0.01, "sortedl1"),
        )
    ),
    *(
        _model(*case, subjects=("etajax default",), threshold=1e-4)
        for case in (
            ("T", "camera", "TV deblurring, float32", images.blurred, "plain loop", "scico"),
            ("U", "shepp_logan_phantom", "MRI, float32", images.scanned, "sigpy"),
            ("V", "4096x100", "Robust PCA, float32", images.corrupted, "inexact ALM"),
            ("V", "camera", "Robust PCA of a noisy film, float32", images.filmed, "inexact ALM"),
        )
    ),
    *(
        replace(
            _path("W", name, (Target("etajax cross_validate", NEAR_OPTIMAL),), **kind),
            subjects=("etajax leave_one_out",),
            peers=("etajax cross_validate",),
            tests=(NEAR_OPTIMAL,),
        )
        for name in ("riboflavin", "leukemia")
        for kind in ({}, {"logistic": True})
    ),
    _model(
        *("X", "camera", "Dictionary of 256 atoms", images.patches),
        *("SPAMS trainDL", "scikit-learn dictionary"),
        subjects=("etajax dictionary",),
        threshold=2e-3,
    ),
    *(
        _model(
            "Y",
            "ohlsson",
            f"{kind.title()} path",
            partial(problems.claims, kind=kind),
            "glum",
            "glmnet",
            subjects=PATH,
        )
        for kind in ("gamma", "tweedie")
    ),
    Case(
        *("Z", "1000x300", "ℓ1 multinomial path, 20 classes"),
        *(partial(problems.many_classes, classes=20), PATH, ("glmnet",), _GENERAL),
    ),
    Case(
        "small",
        "diabetes",
        "Eager Lasso, intercept",
        problems.small_fit,
        SOLVE,
        ("scikit-learn fit",),
        _GENERAL,
    ),
    Case(
        "sparse",
        "20000x500000",
        "Sparse Lasso, intercept",
        problems.large_sparse_fit,
        SOLVE,
        ("celer fit", "skglm fit", "scikit-learn fit"),
        _GENERAL,
        memory_limit=4000,
    ),
    *_scaling(),
    *_sweep(),
    *(_path("float32", name, _GENERAL, dtype="float32") for name in ("leukemia", "500x5000")),
    _path("float32", "leukemia", _GENERAL, CD, logistic=True, dtype="float32"),
    _path("float32", "singh", _GENERAL, CD, group_size=5, dtype="float32"),
]

WORKLOADS = list(dict.fromkeys(case.workload for case in CASES))
DEFAULT_WORKLOADS = [name for name in WORKLOADS if len(name) == 1]
if shutil.which("nvidia-smi"):
    DEFAULT_WORKLOADS.append("float32")
