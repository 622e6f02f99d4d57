# ruff: noqa: C408
"""A user's program that needs the whole public interface of release 0.1.0, and nothing else.

It passes on that release (commit f993e9d), so a failure means that users' programs break: mend rareflow, not
this file. It checks no sampled number, as a later release may sample otherwise.

    python script.py EMPTY_FOLDER
"""

import contextlib
import io
import json
import math
import os
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from distributed import LocalCluster
from scipy import stats

import rareflow as rf

RESULT_KEYS = """format version model method seed seconds status probability cov interval beta calls cost
    sensitivities importance alpha failure_point failure_modes levels discretization_bias saving curve
    prior_probability failed_calls warnings checks settings""".split()  # noqa: SIM905
SENSITIVITY_KEYS = ["value", "derivative", "std_error", "elasticity", "method"]
SOLUTION_KEYS = ["parameter", "value", "interval", "target", "result"]

# Its reliability index is `limit`.
BAR = """model "Bar"
x ~ Normal(mean=0, std=1)
param limit = 2
failure high when x > limit
failure low when x < -10
estimate cov=0.3
"""
MESHED = "level l in 0..2, cost=4^l\nx ~ Normal(0, 1)\nfailure when x > 2 + 0.2^(l + 1)\n"
AGEING = """time t in [0, 8], steps=8
S(t) ~ Process(Normal(0, 1), corr=exp(-lag(t) / 4))
failure when S > 3 - t / 8
"""
SOLVED = 'x ~ Normal(0, 1)\nextern f = python("solver.py", "same")\nfailure when f(x) > 2\n'


def close(value, truth):
    """Within what FORM's search resolves."""
    return math.isclose(value, truth, rel_tol=1e-3)


def distributions():
    forms = {
        rf.Normal: [dict(mean=2, std=1), dict(mean=2, cov=0.1), dict(characteristic=2, fractile=0.05, std=1)],
        rf.LogNormal: [
            dict(mean=2, std=1),
            dict(mu_log=0, sigma_log=1),
            dict(median=2, sigma_log=1, shift=1),
        ],
        rf.Exponential: [dict(rate=2, shift=1), dict(mean=2), dict(characteristic=2, fractile=0.95)],
        rf.Uniform: [dict(lower=0, upper=1), dict(mean=2, std=1)],
        rf.Beta: [dict(a=2, b=3), dict(mean=2, std=0.2, lower=1, upper=4)],
        rf.Triangular: [dict(lower=0, mode=1, upper=3)],
        rf.Rayleigh: [dict(scale=2)],
        rf.StudentT: [dict(dof=5, loc=0, scale=1)],
        rf.Bernoulli: [dict(p=0.5)],
        rf.Poisson: [dict(rate=3)],
        rf.Binomial: [dict(n=5, p=0.5)],
        rf.Discrete: [dict(values=[1, 2], probabilities=[0.5, 0.5])],
    }
    for family in (rf.Gumbel, rf.GumbelMin, rf.Logistic, rf.Laplace):
        forms[family] = [dict(mean=2, std=1), dict(loc=2, scale=1)]
    for family in (rf.Weibull, rf.Frechet, rf.Gamma):
        forms[family] = [dict(mean=2, std=1), dict(shape=3, scale=1, shift=1)]
    for family in (rf.GEV, rf.GeneralizedPareto):
        forms[family] = [dict(loc=2, scale=1, xi=0.1), dict(mean=2, std=1, xi=0.1)]
    laws = [family(**form) for family in forms for form in forms[family]]
    laws += [
        rf.Truncated(rf.Normal(0, 1), lower=0, upper=2),
        rf.Maximum(rf.Normal(0, 1), n=50),
        rf.Minimum(rf.Uniform(0, 1), n=3),
        rf.Mixture([rf.Normal(0, 1), rf.Normal(5, 1)], weights=[0.5, 0.5]),
        stats.lognorm(0.4, scale=30),
    ]
    m = rf.Model()
    for number, law in enumerate(laws):
        m.random(f"x{number}", law)
    columns = rf.sample(m, 200, seed=1)
    assert len(columns) == len(laws)
    assert all(np.isfinite(column).all() and np.ptp(column) > 0 for column in columns.values())


def dependence():
    m = rf.Model(title="Pairs")

    def pair(name):
        return [m.random(name=f"{name}_{side}", distribution=rf.Normal(0, 1), size=None) for side in "ab"]

    for number, correlate in enumerate([m.corr, m.spearman, m.kendall, m.gaussian_corr]):
        correlate(*pair(f"correlated{number}"), value=0.8)
    copulas = [rf.StudentCopula(rho=0.9, dof=4), rf.StudentCopula(tau=0.7, dof=4)]
    for family in (rf.Clayton, rf.Frank, rf.GumbelCopula):
        copulas += [family(theta=10), family(tau=0.7)]
    for number, copula in enumerate(copulas):
        a, b = pair(f"joined{number}")
        m.copula(a=a, b=b, value=copula)
    columns = rf.sample(m, n=500, seed=1)
    # Each true correlation is near 0.8 or above, and 0.5 is over ten standard errors from that and from 0.
    assert all(np.corrcoef(columns[a], columns[a[:-1] + "b"])[0, 1] > 0.5 for a in columns if a[-1] == "a")


def functions():
    truths = {
        rf.sqrt: math.sqrt, rf.exp: math.exp, rf.log: math.log, rf.log10: math.log10, rf.erf: math.erf,
        rf.sin: math.sin, rf.cos: math.cos, rf.tan: math.tan, rf.radians: math.radians,
        rf.asin: math.asin, rf.acos: math.acos, rf.atan: math.atan,
        rf.sinh: math.sinh, rf.cosh: math.cosh, rf.tanh: math.tanh,
        rf.abs: abs, rf.sign: np.sign, rf.floor: math.floor, rf.ceil: math.ceil,
        rf.gamma_function: math.gamma,
    }  # fmt: skip
    for function, truth in truths.items():
        assert close(float(function(0.3)), truth(0.3)), function
    assert close(float(rf.atan2(1, 1)), float(rf.pi) / 4) and float(rf.inf) == math.inf

    # Each condition means x > 2, and the model fails wherever one of them says otherwise.
    m = rf.Model()
    x, v = m.random("x", rf.Normal(0, 1)), m.random("v", rf.Uniform(1, 2), size=3)
    coin = m.random("coin", rf.Bernoulli(p=0.5))
    doubled = m.define(name="doubled", value=2 * x)
    conditions = [
        (doubled + 2 - 1) / 5 * 3 > 3,
        1 - (+x) <= -1,
        -(2**x) < -4,
        np.exp(x) >= 1 / np.exp(-2),
        rf.max(x, -5) > rf.min(2, v[0] + 5),
        rf.sum(lambda i: i * x, 1, 3) > rf.prod([3, 4]),
        rf.where(x > 0, abs(x) ** 2, x) > 4,
        rf.all(x > 2, v[0] > 0) & ~rf.any(v[1:] > 3) | (coin == 2) & (coin != 0),
        rf.at_least(2, x > 1, x > 2, x > 3),
        x > rf.quantile(x, stats.norm.cdf(2)),
    ]
    for number, condition in enumerate(conditions):
        m.failure(condition=condition & (x <= 2) | ~condition & (x > 2), name=f"mode{number}")
    result = rf.estimate(m, method="monte-carlo", max_calls=5000, seed=1)
    assert result.status == "bound", result.failure_modes
    assert isinstance(x, rf.Expr) and str(doubled.sympy) == "2*x" and len(v) == len(list(v)) == 3


def coordinates():
    m = rf.Model()
    t, x = m.time(name="t", start=0, end=4, steps=4), m.space(name="x", start=0, end=1, steps=4)
    level = m.level(name="l", first=0, last=1, cost=lambda level: 2**level)
    unit = rf.Normal(0, 1)
    load = m.process(name="load", time=t, marginal=unit, corr=rf.exp(-rf.lag(t)))
    snow = m.process("snow", t, rf.Pulses(each=unit, duration=1))
    wind = m.process("wind", t, rf.Pulses(maximum=unit, over=2, duration=1))
    kernel = rf.matern(distance=rf.lag(x), nu=1.5)
    soil = m.field(
        name="soil", axes=[x], marginal=unit, gaussian_corr=kernel, expansion="kl", modes=2 + level
    )
    wear = m.field("wear", x, unit, corr=kernel, expansion="eole", variance=0.9)
    peak = m.extern(lambda history: history.max(axis=1))(rf.path(load))
    over_space = rf.integral(soil, x) + rf.maximum(wear, x) + rf.minimum(wear, x) + soil(0.5)
    m.failure(rf.cumulative(snow, t) + rf.at(wind, t=1) + over_space + peak > 5)
    result = rf.estimate(m, method="monte-carlo", cov=0.3, seed=1, sensitivities=False)
    assert result.status == "converged" and set(result.curve) >= {"time", "probability", "hazard"}
    assert result.plot_curve().axes


def evidence():
    m = rf.Model()
    x = m.random("x", rf.Normal(0, 1))
    m.observe(x > -1)
    m.observe(seen=1, distribution=rf.Normal(mean=x, std=1))
    m.failure(x > m.param(name="limit", value=1.5))
    m.estimate(cov=0.3, method="monte-carlo")
    result = rf.estimate(m, seed=1)
    assert (result.method, result.settings["cov"]) == ("monte-carlo", 0.3)
    assert 0 < result.prior_probability < 1 and "limit" in repr(m)


def methods():
    options = [
        (MESHED, "auto", dict(accelerate=False, levels=[0, 2], budget=5000)),
        (BAR, "monte-carlo", {}),
        (BAR, "importance", {}),
        (BAR, "moving-particles", dict(particles=50, burn_in=5, batch=5, runs=2)),
        (BAR, "subset", dict(particles=200, p0=0.2, correlation=0.8, runs=2)),
        (BAR, "form", dict(starts=3)),
        (BAR, "sorm", dict(starts=3)),
        (MESHED, "mlmp", dict(particles=50, burn_in=5, levels=[0, 2], budget=5000)),
        (MESHED, "bifidelity", dict(particles=50, pairs=10, cheap_level=1, burn_in=5, runs=2)),
        (
            MESHED,
            "multilevel-subset",
            dict(particles=200, p0=0.2, correlation=0.8, burn_in=1, levels=[0, 2], runs=2),
        ),
        (AGEING, "time-mlmc", dict(coarse_steps=2)),
    ]
    for text, method, chosen in options:
        result = rf.estimate(rf.parse(text), method=method, options=chosen, cov=0.3, seed=1)
        assert result.settings["method"] == method and set(result.settings["options"]) == set(chosen)
        assert 0 < result.probability < 1, method
        if method == "mlmp":
            assert {"level", "calls", "cost"} <= set(result.levels[0]) and result.plot_levels().axes


def results():
    bar = rf.load(path=Path("bar.rare"))
    limits = dict(seed=1, max_calls=1e5, max_seconds=600, workers=1, extern=False)
    result = rf.estimate(bar, method="form", event="high", set={"limit": 3}, report="bar.html", **limits)
    assert isinstance(result, rf.Result) and close(result.beta, 3) and Path("bar.html").exists()
    assert (result.status, result.model, result.version) == ("approximate", "Bar", rf.__version__)
    assert all(hasattr(result, key) and key in result.to_dict() for key in RESULT_KEYS)
    entry = result.sensitivities["limit"]
    assert isinstance(entry, rf.Sensitivity) and close(entry.derivative, -stats.norm.pdf(3))
    assert all(hasattr(entry, key) and key in result.sensitivities.to_pandas() for key in SENSITIVITY_KEYS)

    result = rf.estimate(bar, seed=1)
    assert rf.estimate(bar, seed=result.seed, **result.settings).probability == result.probability
    result.save(path="saved.json")
    result.report(path="result.html")
    assert rf.load_result(path="saved.json") == result and (result.samples_to_pandas()["x"] > 2).all()
    assert result.plot_elasticities().axes and result.plot_samples().axes and result.plot_convergence().axes

    sweep = rf.sweep(bar, parameter="limit", values=[2, 3], method="form", seed=1)
    assert isinstance(sweep, rf.Sweep) and (sweep.parameter, sweep.values) == ("limit", [2, 3])
    assert close(sweep[1].beta, 3) and close(sweep.to_pandas()["beta"][0], 2) and sweep.plot().axes
    sweep.report(path="sweep.html")

    for target in ({"beta": 3}, {"probability": stats.norm.sf(3)}):
        solution = rf.solve(bar, parameter="limit", method="form", seed=1, **target)
        assert isinstance(solution, rf.Solution) and close(solution.value, 3)
        assert all(hasattr(solution, key) and key in solution.to_dict() for key in SOLUTION_KEYS)
    solution.report(path="solution.html")
    assert all(Path(f"{name}.html").stat().st_size for name in ("result", "sweep", "solution"))

    meshed = rf.parse(text=MESHED, path="meshed.rare")
    assert close(rf.estimate(meshed, method="form", level=0, seed=1).beta, 2.2)
    assert list(rf.estimate(rf.parse(AGEING), during=(4, 8), cov=0.3, seed=1).settings["during"]) == [4, 8]
    assert "limit" in rf.explain(bar, method="subset")
    assert rf.sample(meshed, n=5, seed=1, set={}, level=0)["x"].shape == (5,)


def solvers(scheduler):
    def model(solver, **settings):
        m = rf.Model()
        solve = m.extern(solver=solver, name="solve", **settings)
        m.failure(solve(x=m.random("x", rf.Normal(0, 1))) > 2)
        return m

    Path("deck.inp").write_text("first 0\nlast {x:.17e}\n")
    settings = dict(template="deck.inp", files=["solver.py"], output="out.txt", timeout=600, directory=".")
    program = rf.command(line="cp deck.inp out.txt", pattern="st (.+)", match="last", **settings)
    in_file = rf.python(path="solver.py", function="same", vectorized=False, directory=".")
    with ThreadPoolExecutor(2) as executor:
        for m, where in [
            (model(lambda x: x, vectorized=False), dict(executor=executor)),
            (model(in_file), dict(scheduler=scheduler)),
            (model(program), dict(workers=2, store="calls.store")),
        ]:
            assert close(rf.estimate(m, method="form", options={"starts": 1}, seed=1, **where).beta, 2)

    fragile = model(lambda x: np.where(x < -1, np.nan, x))
    for on_error in ("fail", "safe"):
        result = rf.estimate(fragile, method="monte-carlo", cov=0.3, seed=1, on_error=on_error)
        assert result.failed_calls["count"] > 0 and len(result.failed_calls["bounds"]) == 2
    assert isinstance(error_of(rf.estimate, fragile, seed=1, on_error="stop"), rf.RunError)

    m = rf.Model()
    served = m.extern(rf.umbridge(url="http://solver.invalid", name="forward", timeout=60, retries=1))
    m.failure(served(m.random("x", rf.Normal(0, 1)), mesh=2) > 2)
    assert isinstance(error_of(rf.estimate, m, extern=False), rf.ModelError)


def error_of(function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except rf.RareflowError as error:
        return error


def errors():
    error = error_of(rf.parse, "x ~ Normal(0, 1)\nfailure when xx > 2")
    assert isinstance(error, rf.ModelError) and error.code == "unknown-name"
    assert "xx" in error.message and "'x'" in error.hint and (error.span.line, error.span.column) == (2, 14)


def rareflow(line, code=0):
    """What `python -m rareflow` prints. It runs in this process, to save the time of starting one."""
    sys.argv[1:] = line.split()
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module("rareflow", run_name="__main__")
        except SystemExit as end:
            assert end.code == code, line
    return printed.getvalue()


def command_line(scheduler):
    question = "--method form --option starts=2 --event high"
    limits = "--cov 0.3 --seed 1 --max-calls 1e5 --max-seconds 600 --workers 1 --on-error stop --no-extern"
    where = f"--scheduler {scheduler} --store cli.store --report cli.html"
    every_flag = f"{question} {limits} {where} --json"

    result = json.loads(rareflow(f"run bar.rare --set limit=3 --no-sensitivities {every_flag}"))
    assert set(RESULT_KEYS) <= set(result) and close(result["beta"], 3) and not result["sensitivities"]
    sweep = json.loads(rareflow(f"sweep bar.rare limit=2:3:2 --sensitivities {every_flag}"))
    assert close(sweep[1]["beta"], 3) and set(SENSITIVITY_KEYS) <= set(sweep[1]["sensitivities"]["limit"])
    table = rareflow(f"sweep bar.rare limit=2,3 {question} --seed 1 --csv")
    assert table.startswith("limit,probability,cov,low,high,beta,calls,status")
    for target in ("--beta 3", "--probability 0.0013499"):
        solution = json.loads(rareflow(f"solve bar.rare limit {target} {every_flag}"))
        assert set(SOLUTION_KEYS) <= set(solution) and close(solution["value"], 3)
    assert close(json.loads(rareflow(f"run solved.rare --method form --seed 1 {where} --json"))["beta"], 2)
    assert close(json.loads(rareflow("run meshed.rare --level 0 --method form --seed 1 --json"))["beta"], 2.2)
    assert "converged" in rareflow("run ageing.rare --during 4:8 --method monte-carlo --cov 0.3 --seed 1")

    for verb in ("check", "explain"):
        assert rareflow(f"{verb} bar.rare --set limit=3 {question}")
        assert rareflow(f"{verb} meshed.rare --level 1 --method mlmp --option levels=0..1")
        assert rareflow(f"{verb} ageing.rare --during 4:8")
    assert len(rareflow("sample bar.rare -n 5 --seed 1 --set limit=3").splitlines()) == 6
    assert rareflow("sample meshed.rare -n 1 --level 0 --seed 1").startswith("x\n")
    assert rareflow("--version").strip() == f"rareflow {rf.__version__}" and "sweep" in rareflow("--help")

    Path("undefined.rare").write_text("x ~ Normal(0, 1)\nfailure when sqrt(x) > 2\n")
    rareflow("run undefined.rare --seed 1", code=1)
    rareflow("run solved.rare --no-extern", code=2)
    rareflow("run bar.rare --method monte-carlo --max-calls 10 --seed 1", code=3)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    for stem, text in {"bar": BAR, "meshed": MESHED, "ageing": AGEING, "solved": SOLVED}.items():
        Path(f"{stem}.rare").write_text(text)
    Path("solver.py").write_text("def same(x):\n    return x\n")
    for part in (distributions, dependence, functions, coordinates, evidence, methods, results, errors):
        part()
    local = dict(host="127.0.0.1", protocol="tcp", scheduler_port=0, dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        solvers(cluster.scheduler_address)
        command_line(cluster.scheduler_address)
    print("all parts ran")
