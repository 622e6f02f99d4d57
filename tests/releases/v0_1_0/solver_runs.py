"""The runs whose calls `samples/calls.store` holds, one for each way in which a store knows a solver.

A store knows a solver by its text, so none of them may be edited. Each works only while the environment has
MAY_SOLVE, so a run without it can have its answers only from the store.

The keys are the same on every machine. The runs are crude Monte Carlo, whose samples depend on no linear
algebra; the inputs are scaled by powers of two; and no solver names a library or an installed program, whose
version or bytes would be part of the key. Of a field's values, a key holds only seven digits.
"""

import os

import rareflow as rf

FILES = {
    "solver.py": """\
import os

from helper import DEPTH


def stress(load, widths, *, factor):
    os.environ["MAY_SOLVE"]
    return factor * load / (DEPTH * widths.sum(axis=1)), load


def root(load):
    os.environ["MAY_SOLVE"]
    return abs(load) ** 0.5


def meshed(load, level):
    os.environ["MAY_SOLVE"]
    return load + 0.5**level


def average(stiffness):
    os.environ["MAY_SOLVE"]
    return stiffness([0.25, 0.5, 0.75]).mean(axis=1)
""",
    "helper.py": "DEPTH = 0.5\n",
    "solver.sh": '#!/bin/sh\ntest "$MAY_SOLVE" && cat deck.inp units.txt > answer.txt\n',
    "deck.inp": "load {load:.6f}\nwidth {widths[1]}\n",
    "units.txt": "kN, m\n",
}

INPUTS = "load ~ Normal(mean=8, std=2)\nwidths[2] ~ Normal(mean=4, std=0.25)\n"
TEXTS = {
    "python file": """
extern stress = python("solver.py", "stress")
failure when stress(load, widths, factor=2)[0] > 4.25
""",
    "python file, one sample a call": """
extern root = python("solver.py", "root", vectorized=false)
failure when root(load) > 3
""",
    "python file with levels": """
level l in 0..2
extern meshed = python("solver.py", "meshed")
failure when meshed(load, l) > 9
""",
    "python file with a field": """
space x in [0, 1], steps=4
E(x) ~ Field(LogNormal(mu_log=0, sigma_log=0.25), gaussian_corr=exp(-lag(x)), expansion="kl", modes=3)
extern average = python("solver.py", "average")
failure when average(where(x < 0.5, 2 * E, sqrt(E) + x) / load) > 0.25
""",
    "command": """
extern read = command("./solver.sh", template="deck.inp", files=["units.txt"], output="answer.txt",
                      pattern="^load (.+)", match="first")
failure when read(load=load, widths=widths) > 9
""",
    "command with levels": """
level l in 0..2
extern read = command("./solver.sh {mesh}", template="deck.inp", files=["units.txt"], output="answer.txt",
                      pattern="^load (.+)")
failure when read(load=load, widths=widths, mesh=l) > 9
""",
    # No name under .invalid exists. The samples were written with a stand-in for the connection.
    "umbridge": """
extern total = umbridge("http://solver.invalid", "total", retries=0)
failure when total(load, widths, mesh=3) > 17
""",
}
NAMES = [*TEXTS, "python callable"]
CALLS = 24
OFFSET = 0.5


def scaled_by(factor):
    def scaled(load):
        os.environ["MAY_SOLVE"]
        return factor * load + OFFSET

    return scaled


def model(name, folder):
    if name in TEXTS:
        for file, text in FILES.items():
            (folder / file).write_bytes(text.encode())
        (folder / "solver.sh").chmod(0o755)
        return rf.parse(INPUTS + TEXTS[name], folder / "model.rare")
    m = rf.Model()
    m.failure(m.extern(scaled_by(2))(m.random("load", rf.Normal(8, 2))) > 18)
    return m


def run(name, folder, store, seed=1, max_calls=CALLS):
    settings = {"method": "monte-carlo", "max_calls": max_calls, "sensitivities": False}
    return rf.estimate(model(name, folder), seed=seed, store=store, **settings)
