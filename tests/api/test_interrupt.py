"""Ctrl-C returns control from each kind of call, while its program still runs."""

import signal
import subprocess
import sys
import time

import pytest

CHILD = """
import os, signal, numpy as np, etajax as ex
signal.signal(signal.SIGINT, signal.default_int_handler)

class Endless(ex.solvers.Solver):
    init = lambda self, model, start: start.x + 1
    step = lambda self, model, x: x + 1 / x
    report = lambda self, model, x: ex.solvers.Point(x)
    _block = 2**30

problem = ex.Problem(ex.losses.Squared(None, np.ones(10**4)), ex.penalties.L1())
call = lambda steps: ex.{call}, solver=Endless(), max_steps=steps)
call(1), print(flush=True)
try:
    call(2**30)
except KeyboardInterrupt:
    os._exit(7)
"""


@pytest.mark.parametrize("call", ["solve(problem", "cross_validate(problem, [1.0], folds=2"])
def test_an_endless_call_is_interrupted(call):
    command = [sys.executable, "-Wignore", "-c", CHILD.format(call=call)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.wait(20) == 7
        finally:
            child.kill()
