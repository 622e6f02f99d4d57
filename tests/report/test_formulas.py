from pathlib import Path
from xml.etree import ElementTree

import pytest

from rareflow.report.html import statements

ROOT = Path(__file__).parents[2]
MODELS = sorted([*ROOT.glob("examples/**/*.rare"), *ROOT.glob("tests/models/good/*.rare")])


def read_aloud(element):
    """MathML as one line, with its structure spelled out."""
    parts = [read_aloud(child) for child in element]
    if element.tag in ("mfrac", "msup", "msub", "msqrt", "munderover"):
        return f"{element.tag[1:]}{{{'; '.join(parts)}}}"
    return (element.text or "").replace("\u00a0", " ") + "".join(parts)


def typeset(text, declared=()):
    (statement,) = statements.read([text])
    return ElementTree.fromstring(f"<div>{statements.formula(statement, declared)}</div>")


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("sqrt(x)^2", "sup{(sqrt{x}); 2}"),
        ("x - x + 1/3", "x−x+frac{1; 3}"),
        ("a - (b - c)", "a−(b−c)"),
        ("a / (b + c) * d", "frac{a; b+c}·d"),
        ("-x^2 + (-x)^2", "−sup{x; 2}+sup{(−x); 2}"),
        ("a^b^(c + 1)", "sup{a; sup{b; c+1}}"),
        ("2e-03^x", "sup{(2×sup{10; −3}); x}"),
        ("sum(x[i] + 1 for i in 0..9)^2", "sup{(underover{∑; i=0; 9}(sub{x; i}+1)); 2}"),
        ("not (0 <= a < pi or b)", "not (0≤a<π or b)"),
    ],
)
def test_a_formula_is_shown_as_written(written, shown):
    assert read_aloud(typeset(f"y = {written}")) == f"y={shown}"


def test_a_users_name_hides_a_built_in_sign():
    assert read_aloud(typeset("y = sqrt(pi)", ["sqrt", "pi"])) == "y=sqrt(pi)"
    assert read_aloud(typeset("f(pi) = 2 * pi")) == "f(pi)=2·pi"


def test_a_long_formula_breaks_into_lines_and_loses_nothing():
    terms = [f"load{k}" for k in range(40)]
    shown = typeset("y = " + " + ".join(terms))
    assert len(shown.findall(".//math")) > 2
    assert read_aloud(shown) == "y=" + "+".join(terms)


@pytest.mark.parametrize(
    "text",
    ["y = " + "x + " * 5000 + "x", "y = " + "-" * 240 + "x", "y = a < ..."],
    ids=["long", "deep", "cut"],
)
def test_what_cannot_be_typeset_stays_text(text):
    assert typeset(text).find("code").text.startswith(text[:100])


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_no_name_of_a_model_is_lost(path):
    written = statements.read([path.read_text(encoding="utf-8")])
    declared = {name for statement in written for name in statement.names}
    assert written
    for statement in written:
        shown = read_aloud(ElementTree.fromstring(f"<div>{statements.formula(statement, declared)}</div>"))
        assert all(token.text in shown for token in statement.tokens if token.text in declared)
