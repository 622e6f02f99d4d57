"""A program that was written against release 0.1.0 still runs."""

from pathlib import Path

import pytest
from support.solvers import run_python

pytestmark = pytest.mark.slow


def test_the_whole_interface_of_the_release_still_works(tmp_path):
    assert run_python(Path(__file__).parent / "v0_1_0" / "script.py", tmp_path) == "all parts ran"
