"""The rows to measure, in parts that each fit one short command."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from benchmarks.device.fits import Bootstraps, Folds, GroupPath, LassoPath, Lassos, LogisticPath
from benchmarks.device.layers import ConePrograms, LassoSlopes, Programs
from benchmarks.device.signals import Completion, Deblurring, Trend
from benchmarks.device.workload import Workload
from etajax._api.programs import GPU_OPTIONS
from etajax._core.platforms import programs_for

CPU_SCHEDULE, FLOAT64, GRAPHS, AUTOTUNED = "cpu-schedule", "float64", "graphs", "autotuned"
HOST = "scikit-learn"  # a setting in which only that runs
# XLA's default list of what a CUDA graph may capture, with loops added.
_CAPTURED = "CONDITIONAL,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,FUSION,WHILE"
_GRAPH_OPTIONS = {"xla_gpu_enable_command_buffer": _CAPTURED, "xla_gpu_graph_min_graph_size": 1}


@dataclass(frozen=True)
class Row:
    """A workload, the same on a small size, and the one `setting` that is not the default."""

    base: str
    workload: Workload
    small: Workload
    setting: str | None = None
    over_scikit_learn: float | None = None  # the ratio to reach

    @property
    def name(self) -> str:
        return f"{self.base}/{self.setting}" if self.setting else self.base

    @property
    def dtype(self) -> str:
        return FLOAT64 if self.setting == FLOAT64 else "float32"

    def rehearsed(self) -> "Row":
        return replace(self, workload=self.small)

    def compiled(self, fun: Any, sharding: Any = None, autotuned: bool = False) -> Any:
        """A function of the tolerance and the arrays, compiled with the row's setting.

        Unless it is `autotuned`, it has the options that etajax gives to a call outside `jit`.
        """
        shapes = (), *self.workload.shapes()
        args = [jax.ShapeDtypeStruct(shape, self.dtype, sharding=sharding) for shape in shapes]
        with programs_for("cpu" if self.setting == CPU_SCHEDULE else "gpu"):
            lowered = jax.jit(fun).lower(*args)
        options = {} if autotuned or self.setting == AUTOTUNED else GPU_OPTIONS
        return lowered.compile(options | (_GRAPH_OPTIONS if self.setting == GRAPHS else {}))


def memory(compiled: Any) -> tuple[int, int]:
    """The bytes of a program's arguments and results, and those that it needs beside them."""
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes, sizes.temp_size_in_bytes


def _under(row: Row, *settings: str) -> list[Row]:
    return [row, *(replace(row, setting=setting) for setting in settings)]


_PATH = Row("path", LassoPath(500, 5000), LassoPath(30, 400))
_PROGRAMS = Row("programs", Programs(100, 50, 1000), Programs(10, 5, 8))
_DEBLURRING = Row("deblurring", Deblurring(1024), Deblurring(160))

#: The most telling first.
PARTS = {
    "paths": [
        _PATH,
        Row("groups", GroupPath(500, 5000), GroupPath(20, 100)),
        Row("folds", Folds(500, 5000, 6), Folds(30, 100, 6)),
    ],
    "batches": [
        Row("lassos", Lassos(500, 5000, 10_000), Lassos(30, 400, 20), over_scikit_learn=100),
        Row("bootstraps", Bootstraps(500, 5000, 200), Bootstraps(30, 100, 3), None, 100),
    ],
    "large": [
        Row("wide", LassoPath(10_000, 100_000), LassoPath(60, 600), over_scikit_learn=30),
        Row("tall", LogisticPath(1_000_000, 1000), LogisticPath(500, 50)),
    ],
    "layers": [
        _PROGRAMS,
        Row("cones", ConePrograms(20, 20, 1000), ConePrograms(6, 6, 8)),
        Row("slopes", LassoSlopes(250, 2000, 1000), LassoSlopes(30, 400, 8)),
    ],
    "settings": [
        *_under(_PATH, CPU_SCHEDULE, FLOAT64, GRAPHS),
        *_under(_PROGRAMS, FLOAT64, GRAPHS),
        *_under(_DEBLURRING, CPU_SCHEDULE, GRAPHS),
    ],
    "signals": [
        _DEBLURRING,
        Row("completion", Completion(4000, 1000), Completion(60, 40)),
        Row("trend", Trend(1_000_000), Trend(1000)),
    ],
    "autotuning": [replace(_PATH, setting=AUTOTUNED)],
}
_FITS = [row for part in ("paths", "batches", "large") for row in PARTS[part]]
PARTS["host"] = [replace(row, setting=HOST) for row in _FITS if row.base != "groups"]
ROWS = {row.name: row for rows in PARTS.values() for row in rows}
