"""The derivatives of the `umbridge` package's own server."""

import numpy as np
import pytest
from support.solvers import essence

import rareflow as rf

pytestmark = pytest.mark.slow

reference = pytest.importorskip("umbridge")
web = pytest.importorskip("aiohttp.web")

FORM = {"method": "form", "seed": 1, "sensitivities": False}
# Three outputs in two vectors, of 13 inputs in two.
MATRIX = np.random.default_rng(0).standard_normal((3, 13))
ROWS, COLUMNS = (slice(0, 1), slice(1, 3)), (slice(0, 1), slice(1, 13))
BETA = 20 / np.linalg.norm(2 * (MATRIX[0] - 0.5 * MATRIX[2])[1:])


class Linear(reference.Model):
    def __init__(self, *routes, spoil=lambda values: values):
        super().__init__("linear")
        self.routes, self.spoil, self.requests = routes, spoil, []

    def get_input_sizes(self, config):
        return [1, 12]

    def get_output_sizes(self, config):
        return [1, 2]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return "Gradient" in self.routes

    def supports_apply_jacobian(self):
        return "ApplyJacobian" in self.routes

    def __call__(self, parameters, config):
        self.requests.append("Evaluate")
        outputs = config["gain"] * MATRIX @ np.concatenate(parameters)
        return [outputs[rows].tolist() for rows in ROWS]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        self.requests.append("Gradient")
        return self.spoil(config["gain"] * np.array(sens) @ MATRIX[ROWS[out_wrt], COLUMNS[in_wrt]]).tolist()

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        self.requests.append("ApplyJacobian")
        return self.spoil(config["gain"] * MATRIX[ROWS[out_wrt], COLUMNS[in_wrt]] @ vec).tolist()


def model(server, gain=lambda m: 2, **settings):
    m = rf.Model()
    v = m.random("v", rf.Normal(0, 1), size=12)
    out = m.extern(rf.umbridge(server.url, "linear", **settings))(0, v, gain=gain(m))
    m.failure(out[0] - 0.5 * out[2] > 20)
    return m


@pytest.mark.parametrize("routes", [["Gradient"], ["ApplyJacobian"], ["Gradient", "ApplyJacobian"], []])
def test_what_the_server_offers_is_used_and_each_request_counted(serve, routes):
    server = serve(Linear(*routes))
    result = rf.estimate(model(server), **FORM)
    assert result.beta == pytest.approx(BETA) and not result.warnings
    assert result.calls == len(server.requests)
    assert set(server.requests) == {"Evaluate", *routes[:1]}


def test_it_saves_calls_and_can_be_switched_off(serve):
    server = serve(Linear("Gradient"))
    without = rf.estimate(model(server, gradient=False), **FORM)
    assert set(server.requests) == {"Evaluate"}
    assert rf.estimate(model(server), **FORM).calls < without.calls


def test_a_random_entry_of_the_config_leaves_the_model_to_differences(serve):
    server = serve(Linear("Gradient"))
    result = rf.estimate(model(server, lambda m: m.random("gain", rf.Normal(2, 1e-6))), **FORM)
    assert result.beta == pytest.approx(BETA, rel=1e-3) and set(server.requests) == {"Evaluate"}


SPOILERS = {
    "wrong": lambda values: values[::-1] * 2,
    "zero": np.zeros_like,
    "NaN": lambda values: values * np.nan,
    "too long": lambda values: np.append(values, 1),
    "raises": lambda values: values[99],
}


@pytest.mark.parametrize("name", SPOILERS)
@pytest.mark.parametrize("route", ["Gradient", "ApplyJacobian"])
def test_a_broken_gradient_does_not_break_the_model(serve, name, route):
    server = serve(Linear(route, spoil=SPOILERS[name]), error_checks=False)
    result = rf.estimate(model(server), **FORM)
    assert result.beta == pytest.approx(BETA) and result.calls == len(server.requests)
    assert ["used differences instead" in text for text in result.warnings] == [True]


@pytest.mark.parametrize("path", ["/Gradient", "/OutputSizes"])
@pytest.mark.parametrize("status", [404, 503])
def test_nor_does_a_route_that_does_not_answer(serve, path, status):
    @web.middleware
    async def refusing(request, handler):
        return web.Response(status=status) if request.path == path else await handler(request)

    result = rf.estimate(model(serve(Linear("Gradient"), refusing), retries=0), **FORM)
    assert result.beta == pytest.approx(BETA) and "used differences instead" in result.warnings[0]


def test_one_result_with_workers_and_a_resumed_run_needs_no_server(serve, tmp_path):
    paths = []

    @web.middleware
    async def noting(request, handler):
        paths.append(request.path)
        return await handler(request)

    m, store = model(serve(Linear("Gradient"), noting)), tmp_path / "calls.store"
    alone = essence(rf.estimate(m, **FORM))
    assert essence(rf.estimate(m, workers=3, store=store, **FORM)) == alone
    paths.clear()
    assert essence(rf.estimate(m, store=store, **FORM)) == alone
    assert "chain rule" in str(rf.explain(m)) and not paths
