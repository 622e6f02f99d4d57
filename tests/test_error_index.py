"""docs/errors.md lists every code that the package can raise or print, with its exit code."""

import ast
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent
# A failed call becomes a RunError if it stops the run.
EXIT_CODES = {"ModelError": "2", "RunError": "1", "FailedCall": "1"}
# The page's mark for an error that the package always catches.
NO_EXIT = "–"


def codes_in(tree):
    """Each code with its exit code, whether it is raised, handed to a helper that raises it, or printed."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name(kind) | ast.Attribute(attr=kind)) if kind in EXIT_CODES:
                for code in spellings(node, tree):
                    yield code, EXIT_CODES[kind]
            case ast.Call(func=ast.Name("print")):
                for code in re.findall(r"error\[([\w-]+)\]", ast.unparse(node)):
                    yield code, "1"


def spellings(call, tree):
    """The codes that one call of an error's class can be given."""
    match call.args:
        case [ast.Constant(code), *_]:
            return [code]
        case [ast.Attribute(attr="code"), *_]:
            return []  # That of another error, which is counted where it is made.
        case [ast.Name("code"), *_]:
            # A helper, with a keyword-only `code` that only its own file passes.
            given = [pair for node in ast.walk(tree) for pair in keywords(node)]
            if values := [value for name, value in given if name == "code" and value]:
                return [ast.literal_eval(value) for value in values]
    raise AssertionError(f"write the code as a literal, so that it can be found: {ast.unparse(call)}")


def keywords(node):
    if isinstance(node, ast.arguments):
        return [(name.arg, default) for name, default in zip(node.kwonlyargs, node.kw_defaults)]
    return [(node.arg, node.value)] if isinstance(node, ast.keyword) else []


def in_the_source():
    exits = defaultdict(set)
    for path in (ROOT / "rareflow").rglob("*.py"):
        for code, exit_code in codes_in(ast.parse(path.read_text("utf-8"))):
            exits[code].add(exit_code)
    return {code: ", ".join(sorted(found)) for code, found in exits.items()}


def on_the_page():
    return re.findall(r"^\| `(\S+)` \| (.+?) \|", (ROOT / "docs/errors.md").read_text("utf-8"), re.M)


def test_the_page_lists_each_code_once():
    raised, listed = in_the_source().keys(), [code for code, _ in on_the_page()]
    assert not raised - set(listed), "add a row to docs/errors.md for each of these"
    assert not set(listed) - raised, "nothing raises these: delete their rows from docs/errors.md"
    assert [code for code in listed if listed.count(code) > 1] == []


def test_the_page_gives_the_exit_codes():
    raised = in_the_source()
    listed = {code: exits for code, exits in on_the_page() if code in raised and exits != NO_EXIT}
    assert listed == {code: raised[code] for code in listed}
