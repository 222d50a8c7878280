"""One row, in a process of its own. It reports each figure as soon as it has it."""

import functools
import statistics
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np

from benchmarks.device.parts import FLOAT64, Row, memory
from benchmarks.device.workload import TOL, Workload
from benchmarks.search import MAX_REPEATS, MIN_REPEATS, TIMING_BUDGET

# The shares of a row's seconds for the warm runs of one contender, and for scikit-learn's solves.
WARM_SHARE, HOST_SHARE = 0.1, 0.25


def measure(row: Row, parent: Connection) -> None:
    """Prepare and compile, say so, and wait for the seconds of this row's turn."""
    jax.config.update("jax_enable_x64", row.setting == FLOAT64)
    workload, programs = row.workload, {}
    contenders = {"etajax": workload.etajax, "fista": workload.fista()}
    for name, fun in contenders.items():
        if fun is not None:
            programs[name] = _timed(functools.partial(row.compiled, fun))
    arrays = [np.ascontiguousarray(a, row.dtype) for a in workload.arrays()]
    parent.send({"device": f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"})

    seconds = parent.recv()
    arrays = jax.block_until_ready(jax.device_put(arrays))

    def run(name: str, tol: float = TOL) -> Any:
        return jax.block_until_ready(programs[name][1](np.asarray(tol, row.dtype), *arrays))

    proposer = ("fista", TOL) if "fista" in programs else ("etajax", TOL / 100)
    second = functools.cache(lambda: _in_float64(run(*proposer)[0]))
    for name in ["etajax"] if row.setting else programs:
        compiling, program = programs[name]
        first, (answer, converged) = _timed(functools.partial(run, name))
        figures = {"first_call": compiling + first, "memory": sum(memory(program))}
        figures["converged"] = float(np.mean(np.asarray(converged)))
        figures["error"] = workload.error(_in_float64(answer), second)
        figures["right"] = bool(figures["error"] <= workload.threshold)
        parent.send({name: figures})
        figures["warm"] = _warm_time(functools.partial(run, name), WARM_SHARE * seconds)
        parent.send({name: figures})
    if not row.setting:
        parent.send(_on_the_host(workload, HOST_SHARE * seconds))


def _timed(fun: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = fun()
    return time.perf_counter() - start, result


def _in_float64(answer: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a, float), answer)


def _warm_time(run: Callable[[], Any], limit: float) -> float:
    times = [_timed(run)[0]]
    while sum(times) < limit and len(times) < MAX_REPEATS:
        if len(times) >= MIN_REPEATS and sum(times) >= TIMING_BUDGET:
            break
        times.append(_timed(run)[0])
    return statistics.median(times)


def _on_the_host(workload: Workload, limit: float) -> dict[str, Any]:
    """scikit-learn's time. If `limit` cuts it short, it is scaled up from the share that ran."""
    deadline, solves = time.monotonic() + limit, []
    for solve in workload.scikit_learn():
        solves.append(solve)
        if time.monotonic() > deadline:
            break
    if not solves:
        return {}
    shares, seconds, gaps = np.transpose(solves)
    figures = {"warm": seconds.sum() / shares.sum(), "share": shares.sum(), "error": gaps.max()}
    return {"scikit-learn": figures | {"right": bool(gaps.max() <= workload.threshold)}}
