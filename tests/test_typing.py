"""What `mypy --strict` says of users' scripts: it flags their slips, and accepts what runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
MANUAL = {
    f"manual_{page.stem.replace('-', '_')}_{number}": text
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for number, text in enumerate(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}

START = """\
from typing import assert_type

import numpy as np
import scipy.stats  # type: ignore[import-untyped, unused-ignore]

import rareflow as rf

m = rf.Model()
x = m.random("x", rf.Normal(0, 1))
v = m.random("v", rf.Normal(0, 1), size=3)
t = m.time("t", 0, 1, steps=4)
kernel = rf.exp(-rf.lag(t))
"""

# Each line, and the code of the error that it must get.
SLIPS = {
    "rf.LogNormal(mena=3, cov=0.1)": "call-overload",
    "rf.LogNormal(mean=3, sigma_log=0.1)": "call-overload",
    "rf.Rayleigh(scael=1)": "call-arg",
    "rf.Truncated(rf.Normal(0, 1), lowre=0)": "call-overload",
    "rf.Clayton(thetta=2)": "call-overload",
    "rf.Pulses(each=rf.Normal(0, 1), durtion=1)": "call-overload",
    'm.process("F", t, rf.Normal(0, 1), korr=kernel)': "call-arg",
    'm.field("F", [t], rf.Normal(0, 1), corr=kernel, expansion="KL")': "arg-type",
    # Text where a number belongs
    'rf.LogNormal(mean=3, cov="a")': "call-overload",
    'rf.Normal(mean=[1, "a"], std=1)': "list-item",
    'rf.Discrete(values=["a", "b"], probabilities=[0.5, 0.5])': "list-item",
    'rf.sqrt("2")': "arg-type",
    'rf.sum(x, "2")': "arg-type",
    'x + "1"': "operator",
    'x > "1"': "operator",
    'm.param("a", "1")': "arg-type",
    'm.failure("x > 1")': "arg-type",
    'm.corr(x, v[0], value=[[1, "0.5"], [0.5, 1]])': "list-item",
    'rf.estimate(m, cov="0.1")': "arg-type",
    # Something else where a distribution or a solver belongs
    'm.random("y", 3)': "arg-type",
    'm.random("y", rf.Normal)': "arg-type",
    'm.random("y", rf.Clayton(theta=2))': "arg-type",
    'm.extern("solver.py")': "arg-type",
    # A wrong count of arguments
    "rf.Normal(0, 1, 2)": "call-overload",
    "rf.Gumbel(10, 2)": "call-overload",
    "rf.Normal(mean=1)": "call-overload",
    "rf.sqrt(x, 2)": "call-arg",
    "rf.where(x > 1, 2)": "call-arg",
    "rf.integral(x)": "call-arg",
    # Misspelt attributes and words
    "(x > 1).symp": "attr-defined",
    "((x == 1) | (1 <= x)).symp": "attr-defined",
    "rf.estimate(m).probabilty": "attr-defined",
    'rf.estimate(m, method="subst")': "arg-type",
    'rf.estimate(m, on_error="fial")': "arg-type",
    'm.defaults(method="subst")': "arg-type",
    'm.defaults(on_error="fial")': "arg-type",
    'rf.estimate(m).status == "convreged"': "comparison-overlap",
}

ORDINARY = """\
means: list[float] = [1.0, 2.0, 3.0]
m.random("a", rf.Normal(np.float32(1), np.int64(2)))
m.random("b", rf.LogNormal(mean=np.arange(1, 4), cov=np.full(3, 0.1)), size=np.int64(3))
m.random("c", rf.Gumbel(mean=means, std=(1, 2.5, 3)), size=3)
m.random("d", rf.Normal(mean=[x, 2 * x, 1.5], std=range(1, 4)), size=3)
m.random("e", rf.Discrete(values=np.arange(2), probabilities=[0.5, 0.5]))
m.random("f", scipy.stats.gamma(2, scale=3))
m.random("g", rf.Truncated(scipy.stats.poisson(3), lower=1))
m.random("h", rf.Mixture([rf.Normal(0, 1), scipy.stats.norm(), rf.Uniform(0, 1)], weights=[0.5, 0.3, 0.2]))
m.random("i", rf.Normal(10, cov=0.1))
m.process("F", t, scipy.stats.norm(), corr=kernel, expansion="kl", modes=3)
m.process("G", t, rf.Pulses(maximum=rf.Gumbel(loc=1, scale=1), over=1, duration=0.25))
m.corr(v, value=np.eye(3))
m.gaussian_corr(x, m.random("j", rf.Uniform(0, 1)), value=[[1, 0.5], [0.5, 1]])
m.level("l", 0, 2, cost=lambda level: 4**level)
m.defaults(method="subset", on_error="fail", max_calls=1e6, during=(0, 1), particles=500)
m.estimate(cov=0.1)

assert_type(2 * x + x / 3 - 2.0**x, rf.Expr)
assert_type(abs(-x) * np.float64(2), rf.Expr)
assert_type((1 < x) & ~(x >= 2) | (rf.floor(x) == 1), rf.Expr)
assert_type(v * np.ones(3) + means, rf.Expr)
assert_type(rf.sum(each**2 for each in v), rf.Expr)
assert_type(rf.sum(lambda i: i * v[i], 0, 2), rf.Expr)
assert_type(rf.max([x, v[0], 0]), rf.Expr)
assert_type(rf.at_least(2, (each > 1 for each in v[:2])), rf.Expr)
handles = [x, v[1]]
m.failure(sum(handles) > 3)
m.failure(rf.min(handles) + sum(each**2 for each in handles) > 3)
m.failure(np.exp(x) > 3)
m.failure(np.float64(2) * x > np.sqrt(9))
m.failure(rf.any(np.ones(3) * v > 3))
m.failure(rf.any([each > 3 for each in handles]))
m.failure(m.extern(lambda a, b: a + b)(x, b=2)[0] > 3)

other = rf.parse("param a = 3\\nx ~ Normal(0, 1)\\nfailure when x > a")
result = rf.estimate(other, set={"a": 1}, method="form", options={"starts": 2})
if result.status == "approximate" and result.probability is not None:
    assert_type(result.probability * result.sensitivities["a"].elasticity, float)
rf.sweep(other, "a", np.linspace(1, 2, 2), method="form")
"""


@pytest.fixture(scope="module")
def errors(tmp_path_factory):
    """By script, the line, the message and the code of each error. One run checks all scripts."""
    folder = tmp_path_factory.mktemp("typing")
    scripts = MANUAL | {"slips": START + "\n".join(SLIPS), "ordinary": START + ORDINARY}
    for name, text in scripts.items():
        (folder / f"{name}.py").write_text(text, encoding="utf-8")
    untyped = ["--allow-untyped-defs", "--allow-untyped-calls"]
    # As for an installed package: its types count, and its own checks are not the user's.
    installed = ["--config-file=", "--follow-imports=silent", "--cache-dir=cache"]
    run = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", *untyped, *installed, "."],
        cwd=folder,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert f"(checked {len(scripts)} source files)" in run.stdout, run.stdout + run.stderr
    found = {name: [] for name in scripts}
    for name, line, message, code in re.findall(r"^(.+)\.py:(\d+): error: (.*) \[(.+)\]$", run.stdout, re.M):
        found[name].append((int(line), message, code))
    return found


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_flagged(slip, errors):
    number = [*START.splitlines(), *SLIPS].index(slip) + 1
    assert {code for line, _, code in errors["slips"] if line == number} == {SLIPS[slip]}


@pytest.mark.parametrize("name", ["ordinary", *MANUAL])
def test_a_good_script_is_accepted(name, errors):
    assert errors[name] == []


def test_the_ordinary_script_runs():
    exec(START + ORDINARY, {})
