import copy
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from support.agreement import assert_contains

import rareflow as rf

# Never write this file anew: it stands for those that users have saved.
FORMAT_1 = Path(__file__).with_name("format1.json")
STORED = json.loads(FORMAT_1.read_text(encoding="utf-8"))
MODEL = """x[2] ~ Normal(0, 1)
param limit = 4
failure high when sum(x) > limit
failure low when x[0] < -limit
"""


@pytest.fixture(
    scope="module",
    params=[{"cov": 0.2}, {"method": "form"}, {"method": "monte-carlo", "max_calls": 10}],
    ids=["sampled", "form", "no failure"],
)
def result(request):
    return rf.estimate(rf.parse(MODEL), seed=1, **request.param)


def refusal(tmp_path, text):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(rf.ModelError) as caught:
        rf.load_result(tmp_path / "result.json")
    return caught.value


def test_a_saved_result_comes_back_equal(result, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = rf.load_result(tmp_path / "result.json")
    assert loaded == result
    assert repr(loaded) == repr(result)
    assert loaded.samples_to_pandas().equals(result.samples_to_pandas())


def test_printed_json_opens_too(result, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict() | {"a_later_key": 1}))
    assert rf.load_result(tmp_path / "result.json") == result


def test_format_1_opens_whole(tmp_path):
    loaded = rf.load_result(FORMAT_1)
    loaded.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert_contains(again, STORED)
    loaded.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") >= 3


def test_a_newer_format_is_refused(tmp_path):
    assert refusal(tmp_path, json.dumps(STORED | {"format": 2})).code == "newer-format"


@pytest.mark.parametrize(
    "text",
    ["", "[]", "{}", '{"format": true}', '{"format": 1, "cov": NaN}', pytest.param("[" * 10**5, id="deep")],
)
def test_other_files_are_refused(tmp_path, text):
    assert refusal(tmp_path, text).code == "not-a-result"


@pytest.mark.parametrize("key", [key for key in STORED if key != "format"])
def test_damage_is_named(tmp_path, key):
    assert f"'{key}'" in refusal(tmp_path, json.dumps(STORED | {key: [[True]]})).message


@pytest.mark.parametrize("key", ["samples", "weights"])
def test_samples_and_weights_must_agree(tmp_path, key):
    stored = copy.deepcopy(STORED)
    stored["details"][key].pop()
    assert "details.samples" in refusal(tmp_path, json.dumps(stored)).message


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    path, write = tmp_path / "result.json", Path.write_text
    path.write_text("earlier")

    def fill_the_disk(self, text, **keywords):
        write(self, text[:10], **keywords)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(rf.ModelError, match="No space left"):
        rf.load_result(FORMAT_1).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "result.json", tmp_path / "link.json"
    target.touch(0o600)
    link.symlink_to(target)
    rf.load_result(FORMAT_1).save(link)
    assert link.is_symlink() and target.stat().st_size
    assert target.stat().st_mode & 0o777 == 0o600


def test_results_and_studies_pickle():
    model = rf.Model()
    x, limit = model.random("x", rf.Normal(0, 1)), model.param("limit", 2)
    # A lambda cannot be pickled, and the result must not need it.
    model.failure(model.extern(lambda x: x)(x) > limit)
    swept = rf.sweep(model, "limit", [1, 2], method="form")
    solved = rf.solve(model, "limit", beta=3, method="form")
    swept_again, solved_again = pickle.loads(pickle.dumps((swept, solved)))
    assert (swept_again, swept_again.values, solved_again) == (swept, [1, 2], solved)


def test_tables_for_pandas():
    model = rf.parse(MODEL)
    found = rf.estimate(model, seed=1, cov=0.2, event="high")
    assert (
        found.sensitivities.to_pandas().loc["limit", "derivative"] == found.sensitivities["limit"].derivative
    )
    samples = found.samples_to_pandas()
    assert np.all(samples["x[0]"] + samples["x[1]"] > 4)
    assert samples.index.to_numpy().sum() == pytest.approx(1)
    table = rf.sweep(model, "limit", [4, 5], method="form", event="high").to_pandas()
    assert list(table["beta"]) == pytest.approx(table["limit"] / np.sqrt(2), rel=1e-4)
    assert table["cov"].dtype == float


def test_without_pandas_the_error_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(rf.ModelError, match="pip install pandas"):
        rf.load_result(FORMAT_1).samples_to_pandas()
