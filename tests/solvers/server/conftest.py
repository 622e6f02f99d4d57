import asyncio
import contextlib
import threading
from unittest import mock

import pytest


@pytest.fixture
def serve():
    """Puts a model on the `umbridge` package's own server, and gives it its `url`."""
    reference, web = pytest.importorskip("umbridge"), pytest.importorskip("aiohttp.web")

    def start(model, *middlewares, **settings):
        # `serve_models` would listen on every interface, so take its application and bind that to loopback.
        with mock.patch.object(web, "run_app") as run_app:
            reference.serve_models([model], max_workers=4, **settings)
        application = run_app.call_args.args[0]
        application.middlewares.extend(middlewares)
        loop, runner = asyncio.new_event_loop(), web.AppRunner(application)
        ending.callback(loop.close)
        loop.run_until_complete(runner.setup())
        loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        ending.callback(thread.join)
        ending.callback(loop.call_soon_threadsafe, loop.stop)
        ending.callback(lambda: asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result())
        model.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        return model

    with contextlib.ExitStack() as ending:
        yield start
