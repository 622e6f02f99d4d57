"""How `samples/` was written, by release 0.1.0 (commit f993e9d) on Python 3.11.

The samples stand for what users have on their disks, so never write them with later code. With that commit
checked out in RELEASE, this writes them anew into a FOLDER that does not exist yet:

    PYTHONPATH=RELEASE python write_samples.py RELEASE FOLDER
"""

import json
import os
import pickle
import sys
import tempfile
from pathlib import Path
from unittest import mock

import solver_runs

import rareflow as rf

BAR = "x ~ Normal(0, 1)\nparam limit = 2\nfailure when x > limit\n"
TWO_MODES = """model "Two modes"
R ~ LogNormal(mean=6, cov=0.1)
S ~ Gumbel(mean=3, std=0.6)
failure yielding when S > R
failure lifting when S < 2
"""
FEW_SAMPLES = {"method": "monte-carlo", "cov": 0.3}
RESULTS = {
    "static": (TWO_MODES, FEW_SAMPLES),
    "form": (TWO_MODES, {"method": "form", "event": "yielding"}),
    "leveled": (
        "level l in 0..2\nx ~ Normal(0, 1)\nfailure when x > 2 + 0.2^(l + 1)\n",
        {"method": "mlmp", "cov": 0.3, "options": {"particles": 40}},
    ),
    "time_variant": (
        "time t in [0, 4], steps=4\nR ~ Normal(3, 0.2)\nS(t) ~ Pulses(each=Normal(0, 1), duration=1)\n"
        "failure when S > R - t / 4\n",
        FEW_SAMPLES,
    ),
    "evidence": (BAR + "observe 1 ~ Normal(mean=x, std=1)\n", FEW_SAMPLES),
}


def write_results(folder):
    results = {name: rf.estimate(rf.parse(text), seed=1, **more) for name, (text, more) in RESULTS.items()}
    for name, result in results.items():
        result.save(folder / f"{name}.json")
    result = results["static"]
    sweep = rf.sweep(rf.parse(BAR), "limit", [1.5, 2], seed=1, **FEW_SAMPLES)
    solution = rf.solve(rf.parse(BAR), "limit", beta=3, method="form", seed=1)
    for name, value in {"result": result, "sweep": sweep, "solution": solution}.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    return {"result": result.to_dict(), "sweep": [r.to_dict() for r in sweep], "solution": solution.to_dict()}


def serve(request, timeout):
    """In place of a connection: the answers of a UM-Bridge server whose model adds up three numbers."""
    answer = {"models": ["total"], "support": {"Evaluate": True}, "inputSizes": [3]}
    if request.full_url.endswith("/Evaluate"):
        answer = {"output": [[sum(json.loads(request.data)["input"][0])]]}
    response = mock.MagicMock()
    response.__enter__.return_value = mock.Mock(status=200, read=lambda: json.dumps(answer).encode())
    return response


def write_store(folder):
    os.environ["MAY_SOLVE"] = "1"
    with (
        tempfile.TemporaryDirectory() as work,
        mock.patch("urllib.request.OpenerDirector.open", side_effect=serve),
    ):
        results = {
            name: solver_runs.run(name, Path(work), folder / "calls.store") for name in solver_runs.NAMES
        }
    return {name: {"probability": r.probability, "calls": r.calls} for name, r in results.items()}


if __name__ == "__main__":
    release, folder = map(Path, sys.argv[1:])
    assert Path(rf.__file__).resolve().is_relative_to(release.resolve()), rf.__file__
    folder.mkdir()
    expected = {"pickles": write_results(folder), "store": write_store(folder)}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
