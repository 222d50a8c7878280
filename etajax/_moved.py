"""The private names in pickles of earlier releases, and where their objects are now."""

import sys
import types

# Old module: (the public module that has its names now, those names). "old=new" is a renaming.
MOVED = {
    "_cross_validation": ("", "CrossValidation cross_validate"),
    "_model": (".solvers", "Point"),
    "_path": ("", "lambda_max path"),
    "_problem": ("", "Problem"),
    "_solution": ("", "ConvergenceWarning History Solution Status"),
    "_solve": ("", "solve"),
    "operators._base": (".operators", "Identity Operator"),
    "operators._sparse": (".operators", "_Lines=SparseLines"),
    "penalties._leafwise": ("", "Leafwise"),
    "solvers._admm": (".solvers", "ADMM"),
    "solvers._base": (".solvers", "Solver"),
    "solvers._douglas_rachford": (".solvers", "DouglasRachford"),
    "solvers._eta_lbfgs": (".solvers", "EtaLBFGS"),
    "solvers._eta_newton": (".solvers", "EtaNewton"),
    "solvers._fista": (".solvers", "FISTA"),
    "solvers._frank_wolfe": (".solvers", "FrankWolfe"),
    "solvers._irls": (".solvers", "IRLS"),
    "solvers._lbfgs": (".solvers", "LBFGS"),
    "solvers._mm": (".solvers", "MM"),
    "solvers._newton": (".solvers", "Newton"),
    "solvers._nonlinear_cg": (".solvers", "NonlinearCG"),
    "solvers._optax": (".solvers", "Optax"),
    "solvers._primal_dual": (".solvers", "ChambollePock VuCondat"),
    "solvers._proximal_gradient": (".solvers", "ProximalGradient"),
    "solvers._reweighted_l1": (".solvers", "ReweightedL1"),
    "solvers._subgradient": (".solvers", "Subgradient"),
}


def install() -> None:
    """Make each old name importable. `pickle` imports the package before any module in it."""
    for old, (home, names) in MOVED.items():
        module = sys.modules.setdefault(f"etajax.{old}", types.ModuleType(f"etajax.{old}"))
        for name in names.split():
            before, _, now = name.partition("=")
            setattr(module, before, getattr(sys.modules["etajax" + home], now or before))
