"""Ties a test to the rule that it needs."""

import inspect

import pytest

from benchmarks.rules import RULES


def needs(*names):
    """Runs the test as it stands, and once without each of these rules, when it must fail."""

    def decorate(test):
        def both_ways(without, **fixtures):
            if without is None:
                test(**fixtures)
                return
            with RULES[without].switched_off(), pytest.raises(AssertionError):
                test(**fixtures)

        own = inspect.signature(test).parameters.values()
        without = inspect.Parameter("without", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        both_ways.__signature__ = inspect.Signature([without, *own])
        both_ways.__name__, both_ways.__doc__ = test.__name__, test.__doc__
        both_ways.pytestmark = list(getattr(test, "pytestmark", ()))
        ids = ["as it is", *(f"without {name}" for name in names)]
        return pytest.mark.parametrize("without", [None, *names], ids=ids)(both_ways)

    return decorate
