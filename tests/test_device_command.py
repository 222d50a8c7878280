"""`python -m benchmarks.device`: its rehearsal, its judges, and what a failing row costs."""

import functools
import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from benchmarks.device import report
from benchmarks.device.measure import Turn
from benchmarks.device.parts import ROWS, Row
from benchmarks.device.turns import run_part
from benchmarks.device.workload import TOL, Workload


def test_a_rehearsal_reports_every_figure(tmp_path):
    command = [sys.executable, "-m", "benchmarks.device", "--rehearse", "--out", tmp_path]
    names = ["lassos", "completion", "lassos/scikit-learn"]
    subprocess.run([*command, *names], check=True, timeout=450)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results.keys() == set(names)
    contenders = results["lassos"] | results["lassos/scikit-learn"]
    for name in ("etajax", "fista", "scikit-learn"):
        assert contenders[name]["right"] and contenders[name]["warm"] > 0
    assert "| 20 Lassos on one X" in (tmp_path / "results.md").read_text()


@pytest.mark.parametrize("name", [name for name, row in ROWS.items() if not row.setting])
def test_a_workload_traces_and_its_judge_refuses_a_wrong_answer(name):
    workload = ROWS[name].small
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        arrays = [np.asarray(a, "float32") for a in workload.arrays()]
        assert tuple(a.shape for a in arrays) == workload.shapes()
        shapes = jax.eval_shape(workload.etajax, TOL, *arrays)[0]
        for value in (0.0, np.nan):
            wrong = jax.tree.map(lambda s, value=value: np.full(s.shape, value), shapes)
            assert not workload.error(wrong, lambda wrong=wrong: wrong) <= 10 * workload.threshold


class Doubling(Workload):
    """It is right if n is 2. Otherwise it crashes, hangs or is wrong."""

    title = "Times {n}"

    def shapes(self):
        return ((1,),)

    def arrays(self):
        if self.n == 0:
            os._exit(9)
        return (np.ones(1),)

    def etajax(self, tol, a):
        return self.n * a, True

    def error(self, answer, second):
        time.sleep(1000 * (self.n == 1))
        return abs(answer[0] - 2)


def test_a_crash_a_hang_or_a_wrong_answer_costs_only_its_row(tmp_path):
    names = ["path", "groups", "folds", "lassos"]
    rows = [
        Row(name, Doubling(n), Doubling(n)) for name, n in zip(names, [0, 1, 3, 2], strict=True)
    ]
    run_part(rows, Turn(80), 4, functools.partial(report.record, tmp_path))
    results = report.read(tmp_path)
    assert [report.fault(row, results[row.name]) for row in rows] == [
        "exit status 9 while compiling",
        "out of time while being judged",
        "wrong, with an error of 1.0e+00",
        None,
    ]
