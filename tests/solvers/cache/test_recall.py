import numpy as np
from support.solvers import Slope, call, column

from rareflow.solvers import Runner, function
from rareflow.solvers.cache.memory import Memory


def test_rows_are_recalled_despite_their_last_bits():
    rng = np.random.default_rng(1)
    inputs = rng.standard_normal((6000, 3)) * [1e-9, 1, 1e11]
    inputs[:1000] = inputs[:1000].round(1) + 0.5  # Round numbers are where rounding to a key would fail.
    solver = function(lambda x: np.where(x[:, 1] > 2, np.nan, x[:, 1]))
    with Runner() as runner:
        outcomes = [runner.evaluate(solver, call(list(part))) for part in np.split(inputs, 6)]
        rows = rng.permutation(6000)[:2000]
        blurred = inputs[rows] * (1 + 2e-15 * rng.standard_normal((2000, 3)))
        again = runner.evaluate(solver, call(list(blurred)), recall=True)
    assert again.fresh == 0
    np.testing.assert_array_equal(again.values, np.concatenate([o.values for o in outcomes])[rows])
    assert list(again.errors) == np.flatnonzero(inputs[rows, 1] > 2).tolist() != []


def test_only_the_same_arguments_of_the_same_solver_are_recalled_and_only_on_request():
    solver = function(lambda x, level, field: x + level + field(np.ones(1))[:, 0])
    with Runner() as runner:

        def fresh(xs, level=0, slope=0.0, which=solver, recall=True):
            outcome = runner.evaluate(which, call(xs, level, Slope([slope] * len(xs))), recall=recall)
            assert column(outcome) == [x + level + slope for x in xs]
            return outcome.fresh

        assert fresh([1.0, 1.0, np.inf]) == 3
        assert fresh([1.0, np.inf, 1 + 1e-9]) == 1
        assert fresh([1 + 1e-9]) == 0
        assert fresh([1.0], level=1) == 1
        assert fresh([1.0], slope=2.0) == 1
        assert fresh([1.0], which=function(lambda x, level, field: x)) == 1
        assert fresh([1.0], recall=False) == 1


def test_the_oldest_batches_are_forgotten():
    memory = Memory(capacity=100_000)
    batches = np.arange(20_000.0).reshape(100, 200, 1)
    for batch in batches:
        memory.keep("kind", batch, batch, {})
    found = np.concatenate([rows for rows, _, _ in memory.find("kind", batches.reshape(-1, 1))])
    assert 2000 < len(found) <= 100_000 / 32
    assert found.min() == 20_000 - len(found)
