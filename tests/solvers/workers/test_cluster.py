"""Dask clusters of our own, on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import threading
import time

import pytest
from support.solvers import call, column, evaluate, lines, start_python, threshold_model, write

import rareflow as rf
from rareflow.errors import RunError
from rareflow.solvers import Runner, function

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow

XS = [float(x) for x in range(24)]


@contextlib.contextmanager
def cluster_of(workers, **settings):
    """By default its workers are threads of this process, which start at once."""
    defaults = {"processes": False, "protocol": "tcp://", "threads_per_worker": 1}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=workers, **local, **defaults | settings) as cluster:
        yield cluster


def without_hanging(action):
    outcome = []
    thread = threading.Thread(target=lambda: outcome.append(action()), daemon=True)
    thread.start()
    thread.join(60)
    assert outcome, "it hangs"
    return outcome[0]


def test_the_threads_of_a_worker_take_turns():
    state = {}

    def stateful(x):
        state["x"] = x
        time.sleep(0.005)
        return state["x"]

    with (
        cluster_of(1, threads_per_worker=4) as cluster,
        Runner(scheduler=cluster.scheduler_address) as runner,
    ):
        assert column(runner.evaluate(function(stateful, vectorized=False), call(XS))) == XS
    assert len(runner.warnings) == 1 and "thread_safe=true" in runner.warnings[0]


def lose_worker(cluster):
    """The only worker goes when it is first asked for a result. Returns the event of that."""
    (worker,) = cluster.workers.values()
    asked = threading.Event()

    async def get_data(comm, **request):
        asked.set()
        comm.abort()
        await worker.finished()

    worker.handlers["get_data"] = get_data
    threading.Thread(target=lambda: asked.wait(60) and cluster.scale(0), daemon=True).start()
    return asked


def test_the_time_limit_holds_when_the_last_worker_goes_with_a_result():
    m = threshold_model(lambda a, b: a + b)
    with cluster_of(1) as cluster:
        lost = lose_worker(cluster)
        result = without_hanging(lambda: rf.estimate(m, scheduler=cluster.scheduler_address, max_seconds=4))
    assert lost.is_set() and result.status == "budget" and "time limit" in result.warnings[0]


def test_a_run_says_that_it_waits_for_workers_and_goes_on_when_one_joins(caplog, monkeypatch):
    monkeypatch.setattr("rareflow.solvers.workers.cluster._DESERTED_SECONDS", 0)
    with cluster_of(1) as cluster, distributed.Client(cluster) as client:

        def rescue(count):
            if "waits for workers" in caplog.text:
                cluster.scale(1)

        lose_worker(cluster)
        solver = function(lambda x: 2 * x, vectorized=False)
        outcome = without_hanging(lambda: evaluate(solver, call(XS), executor=client, on_time=rescue))
    assert column(outcome) == [2 * x for x in XS]
    assert caplog.text.count("waits for workers") == 1


def test_a_scheduler_that_goes_stops_the_run():
    with cluster_of(0) as cluster, pytest.raises(RunError, match="workers cannot go on"):
        evaluate(
            function(abs), call(XS), scheduler=cluster.scheduler_address, on_time=lambda _: cluster.close()
        )


def test_only_the_sample_that_kills_its_worker_is_a_failed_call(tmp_path, monkeypatch):
    """With no failure allowed, Dask gives up at once on every task that the dead worker held."""
    log = tmp_path / "calls"

    def solver(x):
        with log.open("a") as file:
            print(x, file=file)
        if x == 0:
            time.sleep(0.2)  # For the next task to be queued behind this one.
            os.kill(os.getpid(), signal.SIGKILL)
        return [x, int(os.environ["OPENBLAS_NUM_THREADS"])]

    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    strict = dask.config.set({"distributed.scheduler.allowed-failures": 0})
    # Or the cluster gives up a worker that happens to be down 15 seconds after an earlier death.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with strict, patient, cluster_of(1, processes=True) as cluster:
        outcome = evaluate(function(solver, vectorized=False), call(XS), scheduler=cluster.scheduler_address)
    assert list(outcome.errors) == [0] and outcome.errors[0].code == "solver-crashed"
    # The second output is the nanny's cap on BLAS, on which the manual relies.
    assert outcome.values[1:].tolist() == [[x, 1] for x in XS[1:]]
    assert outcome.fresh == len(XS) and lines(log).count("0.0") == 2


def certificate(folder, name):
    """One that signs itself, for every role, as Dask's own temporary ones do."""
    cert, key = str(folder / f"{name}.pem"), str(folder / f"{name}.key")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1"
    words = [*request.split(), "-subj", f"/CN={name}", "-out", cert, "-keyout", key]
    subprocess.run(words, check=True, capture_output=True)
    return cert, key


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_scheduler_behind_tls(tmp_path, monkeypatch):
    monkeypatch.setattr("rareflow.solvers.workers.cluster._CONNECT_SECONDS", 3)
    cert, key = certificate(tmp_path, "ours")
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{kind}": file for role in roles for kind, file in (("cert", cert), ("key", key))}
    security = distributed.Security(tls_ca_file=cert, **files)

    def run(ca=None, cert=None, key=None):
        names = {"CA_FILE": ca, "CLIENT__CERT": cert, "CLIENT__KEY": key}
        variables = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": file for name, file in names.items() if file}
        configured = dask.config.merge(dask.config.config, dask.config.collect_env(variables))
        with dask.config.set({"distributed.comm.tls": configured["distributed"]["comm"]["tls"]}):
            return column(evaluate(function(lambda x: 2 * x), call(XS), scheduler=cluster.scheduler_address))

    with cluster_of(1, protocol="tls://", security=security) as cluster:
        assert cluster.scheduler_address.startswith("tls://127.0.0.1:")
        assert run(cert, cert, key) == [2 * x for x in XS]
        other, other_key = certificate(tmp_path, "of-another-cluster")
        for given, cause in [
            ((), "no certificates are set"),
            ((cert, cert, str(tmp_path / "mistyped.key")), "cannot be read"),
            ((other, other, other_key), "cannot reach"),
        ]:
            with pytest.raises(RunError, match=cause) as caught:
                run(*given)
            assert "DASK_DISTRIBUTED__COMM__TLS__CA_FILE" in caught.value.hint


def test_a_client_that_cannot_start_leaves_only_our_error(tmp_path):
    script = """
        import sys
        from rareflow.cli import main

        sys.exit(main(sys.argv[1:]))
    """
    model = write(
        tmp_path / "m.rare", 'x ~ Normal(0, 1)\nextern f = command("echo {x}")\nfailure when f(x=x) > 3'
    )
    with socket.create_server(("127.0.0.1", 0)) as ours:
        address = f"tls://127.0.0.1:{ours.getsockname()[1]}"
        process = start_python(write(tmp_path / "run.py", script), "run", model, "--scheduler", address)
        _, errors = process.communicate()
    assert process.returncode == 1 and "no certificates" in errors and "Traceback" not in errors
