import copy
import pickle

import pytest

import rareflow as rf


def beta(model):
    return rf.estimate(model, method="form", seed=1).beta


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_share_earlier_handles_and_no_later_statement(duplicate):
    model = rf.Model()
    x, double = model.random("x", rf.Normal(0, 1)), model.extern(lambda value: 2 * value)
    twin = duplicate(model)
    third = duplicate(twin)
    own, other = model.param("k", 6), twin.param("k", 8)
    model.failure(double(x) > own)
    twin.failure(double(x) > other)
    third.failure(x > 5)
    assert [beta(model), beta(twin), beta(third)] == pytest.approx([3, 4, 5], abs=1e-3)
    for mixed in (lambda: twin.failure(x > own), lambda: model.failure(x > other), lambda: own + other):
        with pytest.raises(rf.ModelError, match="other-model"):
            mixed()


def test_each_copy_has_its_own_time_axis():
    model = rf.Model()
    x = model.random("x", rf.Normal(0, 1))
    twin = copy.copy(model)
    for each, end in ((model, 1), (twin, 2)):
        each.failure(x + rf.at(x * 0 + each.time("t", 0, end), t=end) > 5)
    assert [beta(model), beta(twin)] == pytest.approx([4, 3])


def test_many_copies_leave_a_model_that_can_be_pickled_with_its_handles():
    model = rf.Model()
    x = model.random("x", rf.Normal(0, 1))
    for _ in range(2000):
        copy.copy(model)
    twin, twin_x = pickle.loads(pickle.dumps((model, x)))
    twin.failure(twin_x > 3)
    assert beta(twin) == pytest.approx(3) and "failure" not in repr(model)


def test_a_deep_copy_keeps_the_state_of_a_solver():
    class Scaled:
        def __call__(self, value):
            return self.factor * value

    model, solver = rf.Model(), Scaled()
    solver.factor = 1
    model.failure(model.extern(solver)(model.random("x", rf.Normal(0, 1))) > 4)
    twin = copy.deepcopy(model)
    solver.factor = 2
    assert [beta(model), beta(twin)] == pytest.approx([2, 4], abs=1e-3)
