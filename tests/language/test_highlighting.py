"""The editors' word lists keep up with the language."""

import json
import re
from pathlib import Path

import pytest
from pygments.token import Keyword, Name, Number, Operator

from rareflow.distributions.catalogue import CATALOGUE
from rareflow.language.highlighting import RareLexer
from rareflow.language.meaning.values import CONSTANTS, LAWS, SOLVERS
from rareflow.language.text.scanner import DEPENDENCE, NUMBER, RESERVED, STATEMENT_WORDS
from rareflow.model.expressions.functions import FUNCTIONS

GRAMMAR = Path(__file__).parents[2] / "grammar"
TEXTMATE = json.loads((GRAMMAR / "rare.tmLanguage.json").read_text(encoding="utf-8"))["repository"]


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("statement", STATEMENT_WORDS),
        ("dependence", DEPENDENCE),
        ("constant", ["true", "false", *CONSTANTS]),
        ("word", RESERVED - {"true", "false"}),
        ("function", [*FUNCTIONS, *SOLVERS]),
    ],
)
def test_textmate_lists_the_words(rule, words):
    assert re.search(r"\(([\w|]+)\)", TEXTMATE[rule]["match"])[1].split("|") == sorted(words)


@pytest.mark.parametrize("name", LAWS)
def test_textmate_marks_every_distribution(name):
    first = next(iter(LAWS[name].signature.parameters.values()))
    calls = [f"{name}(\n"]
    if first.kind is not first.POSITIONAL_ONLY:
        calls.append(f"{name}({first.name}=1)")
    if first.kind is not first.KEYWORD_ONLY:
        calls.append(f"{name}(a)")
    for call in calls:
        marked = re.search(TEXTMATE["distribution"]["match"], f"x ~ {call}")
        assert marked, f"add {name} to the rule 'distribution' of grammar/rare.tmLanguage.json"
        assert marked[0] == name


def test_textmate_leaves_processes_and_users_functions_unmarked():
    assert not re.search(TEXTMATE["distribution"]["match"], "Load(t) = Wind(5) + Cd(kind == 1)")


def test_textmate_reads_numbers_as_the_scanner_does():
    assert TEXTMATE["number"]["match"].endswith(NUMBER)


def test_the_scanner_knows_the_keywords_of_the_grammar():
    rules = re.sub("//.*", "", (GRAMMAR / "rare.lark").read_text(encoding="utf-8"))
    assert set(re.findall(r'"([a-z]+)"', rules)) == RESERVED | STATEMENT_WORDS


def kinds(text):
    return {word: kind for kind, word in RareLexer().get_tokens(text)}


def test_pygments_marks_every_builtin():
    assert all(kinds(f"a = {name}(1)")[name] is Name.Builtin for name in FUNCTIONS)
    assert all(kinds(f"a ~ {name}(1)")[name] is Name.Class for name in CATALOGUE)


def test_pygments_marks_a_keyword_only_where_it_is_one():
    found = kinds("time = order * exp\n  level l in 0..7")
    assert [found[word] for word in ("time", "order", "exp", "level")] == [Name, Name, Name, Keyword]
    assert [found[word] for word in ("0", "..", "7")] == [Number, Operator, Number]
