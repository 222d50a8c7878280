"""One row, in a process of its own. It reports each figure as soon as it has it."""

import functools
import os
import statistics
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.device import kernels
from benchmarks.device.parts import FLOAT64, HOST, Row, memory
from benchmarks.device.workload import TOL, Workload
from benchmarks.search import MAX_REPEATS, TIMING_BUDGET

SLOW, ON_THE_HOST = 3.0, 10.0  # seconds: of a run that is not repeated; for scikit-learn's solves
TIMED = "timed"  # the report that ends a turn


class Turn(NamedTuple):
    """What a row may take, and what it is to measure beside the programs' times."""

    seconds: float
    profile: bool = False


def measure(row: Row, parent: Connection) -> None:
    """Prepare and compile, say so, and wait for this row's turn. Judge after it."""
    if row.setting == HOST:
        return _on_the_host(row.workload, parent)
    jax.config.update("jax_enable_x64", row.setting == FLOAT64)
    workload, programs = row.workload, {}
    contenders = {"etajax": workload.etajax, "fista": workload.fista()}
    for name, fun in contenders.items():
        if fun is not None:
            # The baseline has XLA's best kernels, unless it is there only for the judge.
            autotuned = name == "fista" and not row.setting
            programs[name] = _timed(functools.partial(row.compiled, fun, autotuned=autotuned))
    arrays = [np.ascontiguousarray(a, row.dtype) for a in workload.arrays()]
    parent.send({"device": f"{jax.devices()[0].device_kind}, JAX {jax.__version__}"})

    turn = parent.recv()
    arrays = jax.block_until_ready(jax.device_put(arrays))

    def run(name: str, tol: float = TOL) -> Any:
        return jax.block_until_ready(programs[name][1](np.asarray(tol, row.dtype), *arrays))

    answers, figures = {}, {}
    for name in ["etajax"] if row.setting else programs:
        compiling, program = programs[name]
        first, (answer, converged) = _timed(functools.partial(run, name))
        answers[name] = jax.device_get(answer)
        figures[name] = {
            "first_call": compiling + first,
            "memory": sum(memory(program)),
            "converged": float(np.mean(np.asarray(converged))),
            "warm": first,  # a slow run is as good as warm
        }
        parent.send(figures)
        if first < SLOW:
            figures[name]["warm"] = _warm_time(functools.partial(run, name))
            parent.send(figures)
    if turn.profile and figures["etajax"]["warm"] < SLOW:
        parent.send({"kernels": kernels.profile(functools.partial(run, "etajax"))})
    second = answers.get("fista")
    if second is None and workload.needs_a_second:
        second = jax.device_get(
            (run("fista") if "fista" in programs else run("etajax", TOL / 100))[0]
        )
    workload.prepare_judge()
    parent.send({TIMED: True})

    # The device goes to the next row meanwhile, and so do most cores.
    os.nice(19)
    threadpool_limits(max((os.cpu_count() or 1) // 4, 1))
    for name, answer in answers.items():
        error = workload.error(_in_float64(answer), lambda: _in_float64(second))
        figures[name] |= {"error": error, "right": bool(error <= workload.threshold)}
        parent.send(figures)


def _timed(fun: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = fun()
    return time.perf_counter() - start, result


def _in_float64(answer: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a, float), answer)


def _warm_time(run: Callable[[], Any]) -> float:
    times: list[float] = []
    while sum(times) < TIMING_BUDGET and len(times) < MAX_REPEATS:
        times.append(_timed(run)[0])
    return statistics.median(times)


def _on_the_host(workload: Workload, parent: Connection) -> None:
    """scikit-learn's time, scaled up from the share of the solves that has run."""
    pending, solves = workload.scikit_learn(), []
    next(pending)  # This makes the data. It runs beside other rows, and so does not count.
    parent.send({})
    parent.recv()
    for solve in pending:
        solves.append(solve)
        shares, seconds, gaps = np.transpose(solves)
        figures = {"warm": seconds.sum() / shares.sum(), "share": shares.sum(), "error": gaps.max()}
        last = {HOST: figures | {"right": bool(gaps.max() <= workload.threshold)}}
        if seconds[-1] > 0.1:  # the next may never end
            parent.send(last)
        if seconds.sum() > ON_THE_HOST:
            break
    parent.send(last | {TIMED: True})
