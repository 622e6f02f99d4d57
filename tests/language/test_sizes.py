"""Large models parse, hostile ones are refused, and no text raises anything but a ModelError."""

import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rareflow.errors import ModelError
from rareflow.language import load, parse
from rareflow.language.text import limits
from rareflow.model.builder import declarations

pytestmark = pytest.mark.slow

INPUT = "x ~ Normal(0, 1)\n"


def operations(text):
    declared = declarations(parse(INPUT + text))
    return len(declared.reachable([declared.definitions["a"]], through_distributions=False)) - 1


def test_deep_expressions_need_no_stack():
    assert operations("a = " + " + ".join(["x"] * 10_000)) == 9_999
    assert operations("a = " + "-" * 3_000 + "x") == 3_000
    assert operations("a = " + "^".join(["x"] * 3_000)) == 2_999
    assert operations("a = " + "sin(" * limits.NESTING + "x" + ")" * limits.NESTING) == limits.NESTING


@pytest.mark.parametrize("form", ["f{}", "f{}(x)"])
def test_a_chain_grows_by_its_length(form):
    links = [f"{form.format(k + 1)} = " + " * ".join([form.format(k)] * 3) for k in range(300)]
    assert operations("\n".join([f"{form.format(0)} = x", *links, f"a = {form.format(300)}"])) == 600


def test_many_declarations_and_a_large_matrix():
    text = "".join(f"y{k} ~ Normal(mean={k}, std=1)\n" for k in range(2_000)) + "x[200] ~ Normal(0, 1)\n"
    rows = ",\n".join(str([0.5 ** abs(i - j) for j in range(200)]) for i in range(200))
    declared = declarations(parse(f"{text}corr(x) = [{rows}]"))
    assert len(declared.inputs) == 2_001
    assert declared.correlations[0].value[199].args[197].value == 0.25


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "(" * 50_000 + "1" + ")" * 50_000,
        "a = " + "[" * 50_000,
        "a" * 1_000 + " = 1",
        "a = " + "9" * 10_000,
        "a = [i for i in 0..10^9]",
        "a = [[i * j for i in 1..99999] for j in 1..99999]",
        "#" * (limits.FILE_BYTES + 1),
        "D0 = Normal(0, 1)\n" + "".join(f"D{k + 1} = Maximum(D{k}, n=2)\n" for k in range(100)),
    ],
    ids=["brackets", "open brackets", "name", "number", "list", "table", "text", "distributions"],
)
def test_a_text_past_a_limit_is_refused(text):
    with pytest.raises(ModelError) as caught:
        parse(text)
    assert caught.value.code == "too-large"
    assert len(str(caught.value)) < 600


def test_exponential_expansion_stops_the_whole_parse(monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION", 2_000)
    doubling = "".join(f"f{k + 1}(s) = f{k}(f{k}(s))\n" for k in range(60))
    with pytest.raises(ModelError, match="grows past the limit") as caught:
        parse(f"{INPUT}f0(s) = sin(s)\n{doubling}a = f60(x)\nb = f60(2 * x)")
    assert (caught.value.span.line, caught.value.others) == (63, [])


def test_a_file_is_limited_in_bytes_and_in_tokens(tmp_path, monkeypatch):
    (tmp_path / "large.rare").write_bytes(b"\n" * (limits.FILE_BYTES + 1))
    with pytest.raises(ModelError, match="larger than the limit"):
        load(tmp_path / "large.rare")
    monkeypatch.setattr(limits, "TOKENS", 4)
    with pytest.raises(ModelError, match="more than the limit"):
        parse("a = 1 + 2")


def test_errors_are_capped():
    with pytest.raises(ModelError) as caught:
        parse("".join(f"a{k} = b + c + d\n" for k in range(100)))
    assert 1 + len(caught.value.others) == limits.ERRORS


def test_the_manual_states_every_limit():
    from rareflow.model import limits as model_limits

    page = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")
    for name, value in (vars(limits) | vars(model_limits)).items():
        assert not name.isupper() or f"| {value:,} |" in page, name


GOOD = [
    re.findall(r"\w+|\s+|.", path.read_text(encoding="utf-8"))
    for path in sorted((Path(__file__).parents[1] / "models" / "good").glob("*.rare"))
]
PIECES = sorted(
    {piece for text in GOOD for piece in text} | {"", "..", "inf", "[]", '"s"', "self", "²", "\\"}
)
EDITS = st.tuples(st.integers(0, 999), st.integers(0, 2), st.sampled_from(PIECES) | st.characters())


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(GOOD), st.lists(EDITS, min_size=1, max_size=4))
def test_a_mutated_text_gives_a_model_or_a_placed_error(pieces, edits):
    pieces = list(pieces)
    for place, removed, inserted in edits:
        place %= len(pieces)
        pieces[place : place + removed] = [inserted]
    try:
        repr(parse("".join(pieces)))
    except ModelError as error:
        assert error.code == "not-text" or all(each.span for each in [error, *error.others])
        assert str(error).startswith(f"error[{error.code}]")
