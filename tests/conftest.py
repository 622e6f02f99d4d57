import os

import pytest

# The tests run in several processes, whose BLAS threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A `-m` on the command line replaces the default one, and "not slow" must still leave these out."""
    for item in items:
        if item.get_closest_marker("thorough"):
            item.add_marker(pytest.mark.slow)
