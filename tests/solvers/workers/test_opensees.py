"""The example on OpenSeesPy, a real solver that keeps its whole model in globals."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats
from support.solvers import ROOT, call, column, essence, evaluate

import rareflow as rf

try:
    import openseespy.opensees  # noqa: F401
except (ImportError, RuntimeError):  # The latter, if it was built for another Python.
    pytest.skip("needs OpenSeesPy: pip install openseespy", allow_module_level=True)

pytestmark = pytest.mark.slow

FOLDER = ROOT / "examples" / "opensees"


def force(sag, middle_yield, side_yield):
    """By equilibrium, for bilinear bars. Those at 45 degrees have half of the upright one's strain."""

    def stress(strain, strength):
        return np.minimum(210_000 * strain, strength + 0.02 * (210_000 * strain - strength))

    return 500 * (stress(sag / 2000, middle_yield) + math.sqrt(2) * stress(sag / 4000, side_yield))


def truth():
    """At 20 mm the force is linear in the two normal strengths."""
    mean = force(20, 355, 355)
    spread = math.hypot(force(20, 380, 355) - mean, force(20, 355, 380) - mean)
    scale = 40_000 * math.sqrt(6) / math.pi
    load = stats.gumbel_r(240_000 - np.euler_gamma * scale, scale)
    return integrate.quad(lambda z: stats.norm.pdf(z) * load.sf(mean + spread * z), -12, 12)[0]


def test_the_truss_is_in_equilibrium_before_and_after_each_bar_yields():
    sags, solver = np.array([1.0, 5.0, 20.0, 90.0]), rf.python(FOLDER / "truss.py", "sag", vectorized=False)
    loads = force(sags, 330, 390).tolist()
    assert column(evaluate(solver, call(loads, 330.0, 390.0))) == pytest.approx(sags, rel=1e-9)


def test_the_estimate_agrees_with_the_integral():
    result = rf.estimate(rf.load(FOLDER / "truss.rare"), sensitivities=False, seed=1)
    assert f"P = {1e4 * truth():.2f}e-4" in (FOLDER / "truss.rare").read_text(encoding="utf-8")
    assert result.status == "converged"
    # A true error bar is exceeded fourfold once in 16,000 tries.
    assert abs(result.probability - truth()) < 4 * result.cov * result.probability


def test_one_process_threads_worker_processes_and_dask_give_one_result():
    distributed = pytest.importorskip("distributed")

    def estimate(**where):
        # A method with few calls, as Dask spends some 10 ms on each task.
        result = essence(rf.estimate(rf.load(FOLDER / "truss.rare"), method="sorm", seed=1, **where))
        held_back = [warning for warning in result["warnings"] if "thread_safe=true" in warning]
        result["warnings"] = [warning for warning in result["warnings"] if warning not in held_back]
        return result, len(held_back)

    alone, _ = estimate()
    assert alone["probability"] == pytest.approx(truth(), rel=0.01)
    assert estimate(workers=2) == (alone, 0)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # So that threads change places within a call, as they would in a long one.
    try:
        with ThreadPoolExecutor(4) as pool:
            assert estimate(executor=pool) == (alone, 1)
    finally:
        sys.setswitchinterval(interval)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=3, **local) as cluster:
        assert estimate(scheduler=cluster.scheduler_address) == (alone, 1)
