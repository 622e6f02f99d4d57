"""Against the `umbridge` package's own server."""

import asyncio
import hashlib
import json
import math
import socket
import threading

import numpy as np
import pytest
from support.solvers import call, column, essence, evaluate, rareflow, write

from rareflow.errors import ModelError, RunError
from rareflow.solvers import umbridge

pytestmark = pytest.mark.slow

reference = pytest.importorskip("umbridge")
web = pytest.importorskip("aiohttp.web")


class Forward(reference.Model):
    def __init__(self):
        super().__init__("forward")
        self.calls = 0
        self.mishaps, self.delays = [], {}
        self.finished = threading.Event()

    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [1, 1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        self.calls += 1
        self.config = config
        (x,), vector = parameters
        if x == -1:
            raise ValueError("no convergence")
        if x == -2:
            self.finished.wait()
        return [[{-3: math.nan, -4: -math.inf}.get(x, x)], [vector[config.get("level", 0)]]]


@pytest.fixture
def server(serve):
    model = Forward()

    @web.middleware
    async def unreliable(request, handler):
        await asyncio.sleep(model.delays.get(request.path, 0))
        if request.path != "/Evaluate" or not model.mishaps:
            return await handler(request)
        if model.mishaps.pop() == "drop":
            request.transport.close()
        return web.Response(status=503)

    yield serve(model, unreliable)
    model.finished.set()


@pytest.fixture
def dead_url():
    """A port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@pytest.mark.parametrize("workers", [1, 3])
def test_inputs_config_and_outputs_with_no_proxy(server, dead_url, monkeypatch, workers):
    monkeypatch.setenv("http_proxy", dead_url)
    monkeypatch.setenv("no_proxy", "")
    batch = call([0.1 + 0.2, -4.0], [[1.0, 2.0], [3.0, 4.0]], level=1)
    outcome = evaluate(umbridge(server.url + "/", "forward"), batch, workers=workers)
    assert outcome.values.tolist() == [[0.1 + 0.2, 2], [-math.inf, 4]]
    assert server.calls == outcome.fresh == 2


def test_a_failed_sample_is_not_retried(server):
    batch = call([-1.0, -2.0, -3.0, math.inf, 5.0], 0.0, 0.0)
    outcome = evaluate(umbridge(server.url, "forward", timeout=1), batch)
    codes = [error.code for error in outcome.errors.values()]
    assert codes == ["solver-raised", "solver-timeout", "solver-nan", "solver-input"]
    assert (outcome.values[4, 0], server.calls) == (5, 4)


def test_retries_are_bounded(server, dead_url):
    batch = call([1.0], 0.0, 0.0)
    server.mishaps = ["drop", "busy"]
    assert column(evaluate(umbridge(server.url, "forward", retries=2), batch)) == [1]
    server.mishaps = ["drop"] * 3
    assert "dropped" in str(evaluate(umbridge(server.url, "forward", retries=1), batch).errors[0])
    assert server.mishaps == ["drop"]
    with pytest.raises(RunError, match="cannot reach"):
        evaluate(umbridge(dead_url, "forward", retries=0), batch, tolerant=True)


def test_bad_calls(server):
    with pytest.raises(ModelError, match="did you mean 'forward'"):
        evaluate(umbridge(server.url, "froward"), call([1.0]))
    with pytest.raises(ModelError, match="takes 3 numbers, but the call gives 1"):
        evaluate(umbridge(server.url, "forward"), call([1.0]))
    with pytest.raises(RunError, match="UM-Bridge server"):
        evaluate(umbridge(server.url + "/elsewhere", "forward"), call([1.0]))
    with pytest.raises(ModelError, match="positional"):
        umbridge(server.url, "forward").check_call(0, ["x"])
    with pytest.raises(ModelError, match="url"):
        umbridge(server.url.removeprefix("http://"), "forward")


def test_a_served_model_from_its_file_to_its_result(server, tmp_path, capsys):
    text = f"""
        x[3] ~ Normal(0, 1)
        level l in 0..1
        extern f = umbridge("{server.url}", "forward", timeout=60)
        out = f(x[0], [x[1], x[2]], level=l)
        failure first when out[0] > 0.5
        failure second when out[1] > 0.5
    """
    words = ["run", write(tmp_path / "served.rare", text), "--cov", 0.2, "--method", "monte-carlo", "--json"]
    server.mishaps = ["busy"]
    result = essence(rareflow(capsys, *words, "--workers", 3)[1])
    assert result["calls"] == server.calls
    # Five standard errors.
    assert result["probability"] == pytest.approx(1 - 0.69146**2, rel=5 * result["cov"])
    assert essence(rareflow(capsys, *words, "--seed", result["seed"])[1]) == result


CONFIG = {"scheme": "upwind", "mesh": {"refine": [1, 2.5], "adaptive": True, "seed": None}}


@pytest.mark.parametrize("config", [CONFIG, json.dumps(CONFIG)], ids=["dict", "text"])
def test_any_json_is_merged_with_the_keywords(server, config):
    assert column(
        evaluate(umbridge(server.url, "forward", config=config), call([1.0], 0.0, 0.0, level=1))
    ) == [1]
    assert server.config == {**CONFIG, "level": 1}


def test_a_config_in_a_file(server, tmp_path, capsys):
    text = f"""
        x ~ Normal(0, 1)
        extern f = umbridge("{server.url}", "forward", config='{json.dumps(CONFIG)}')
        failure when f(x, 0, 0)[0] > 0.5
    """
    assert (
        rareflow(capsys, "run", write(tmp_path / "m.rare", text), "--method", "monte-carlo", "--cov", 0.3)[0]
        == 0
    )
    assert server.config == CONFIG


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("{'scheme': 'upwind'}", "not JSON"),
        ("[1, 2]", "a JSON object"),
        ('{"a": NaN}', "not JSON"),
        ('{"a": 1, "a": 2}', "twice"),
        ({"a": {1, 2}}, "holds a set"),
        ({"level": 2}, "both in its config and by this call"),
    ],
)
def test_a_bad_config(config, message):
    with pytest.raises(ModelError, match=message):
        umbridge("http://localhost:4242", "forward", config=config).check_call(1, ["level"])


def test_a_config_enters_the_identity_only_when_it_is_set():
    def identity(config):
        return umbridge("http://localhost:4242", "forward", config=config).prepare().identity()

    released = hashlib.sha256(b'umbridge("http://localhost:4242", "forward")').digest()
    assert identity(None) == identity("{}") == released != identity({"a": 1})
    assert (
        identity('{ "b": 2, "a": 1 }') == identity({"a": np.int64(1), "b": 2}) != identity({"a": 1, "b": 3})
    )


@pytest.mark.parametrize("route", ["/Info", "/ModelInfo", "/InputSizes"])
def test_the_timeout_holds_for_every_request(server, route):
    server.delays[route] = 0.6
    with pytest.raises(RunError, match=f"{route} timed out") as raised:
        evaluate(umbridge(server.url, "forward", timeout=0.2), call([1.0], 0.0, 0.0))
    assert "raise timeout" in raised.value.hint
