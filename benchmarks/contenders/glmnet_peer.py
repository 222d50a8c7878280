"""glmnet, in a process of R's that times itself. It needs `Rscript`, with glmnet and statmod."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.contenders.base import Contender, Run, Timed, decades
from benchmarks.task import Task


def _family(task: Task) -> str:
    if task.kind != "regression":
        return task.kind
    names = ("binomial", "multinomial") if task.logistic else ("gaussian", "mgaussian")
    return names[task.y.ndim == 2]


def glmnet(task: Task) -> Run:
    if shutil.which("Rscript") is None:
        raise ModuleNotFoundError(name="R")
    folder, X = tempfile.TemporaryDirectory(), task.X
    arrays = {"X": X, "y": task.y, "lams": task.lams}
    if sparse.issparse(X):
        arrays |= {"X": X.data, "indices": X.indices, "indptr": X.indptr}
    for name, array in arrays.items():
        array.T.astype(float).tofile(Path(folder.name, name))
    settings = folder.name, _family(task), task.intercept, not task.entrywise, *X.shape
    command = ["Rscript", Path(__file__).with_name("glmnet.R"), *map(str, settings)]
    # R ends with its input, and a run that overstays its limit ends with this process.
    command = ["setpriv", "--pdeathsig", "KILL", *command]
    R = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    R.stdout.readline()

    def run(tol: float) -> Timed:
        print(tol, file=R.stdin, flush=True)
        seconds, strengths, outputs = R.stdout.readline().split()
        fits = np.fromfile(Path(folder.name, "answer")).reshape(int(outputs), int(strengths), -1)
        return Timed(float(seconds), fits.transpose(1, 2, 0).squeeze())

    return run


# Its tolerance bounds a squared step, so it needs twice the digits.
CONTENDERS = [Contender("glmnet", "glmnet", "CD", glmnet, decades(-4, -22))]
