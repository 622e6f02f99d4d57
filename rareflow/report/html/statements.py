"""The statements of a result's model, typeset. They come from its text, so a loaded result has them too."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

from rareflow._version import __version__
from rareflow.errors import ModelError
from rareflow.language import parse, syntax
from rareflow.language.text import lines, scanner
from rareflow.language.text.scanner import Token
from rareflow.language.text.source import Source
from rareflow.model.builder import declarations
from rareflow.model.listing import listing
from rareflow.report.html import markup, mathml
from rareflow.results import Result

# A statement has at least a token for each level of its tree, so this bounds the typesetter's recursion too.
_MOST_TOKENS = 250
_MOST_CHARACTERS = 2000


class Statement(NamedTuple):
    text: str
    tokens: list[Token]
    # What it declares, if anything, and the comment at the end of its line, which often holds the unit.
    names: list[str]
    comment: str = ""
    # Whether it is shown as text, and not typeset.
    literal: bool = False

    @property
    def word(self) -> str:
        """The keyword that opens it, or NAME."""
        return self.tokens[0].kind if self.tokens else "NAME"

    @property
    def is_input(self) -> bool:
        """A random input, a param, or a dependence between inputs."""
        if self.word != "NAME":
            return self.word == "param"
        opening = [token.text for token in self.tokens[:2]]
        dependence = opening[1:] == ["("] and opening[0] in scanner.DEPENDENCE
        return dependence or any(token.kind == "~" for token in self.tokens)


def written_source(found: Result) -> str | None:
    """The text of the model, unless it had none or Python added statements to it before the run."""
    details = found._details
    if details.source is None or not details.listing or found.version != __version__:
        return details.source
    try:
        again = listing(declarations(parse(details.source, details.path)))
    except ModelError:
        # Its solver's files are no longer where they were.
        return details.source
    # How an extern is described depends on the working directory.
    old, new = (
        [line for line in each if not line.startswith("extern ")] for each in (details.listing, again)
    )
    return details.source if old == new else None


def read(texts: list[str]) -> list[Statement]:
    """From a file's whole text, or from the lines of a listing."""
    statements: list[Statement] = []
    for text in texts:
        try:
            found = list(_split(Source(text, "<report>")))
        except ModelError:
            found = [Statement(text, [], [])]
        statements += found if len(texts) == 1 else [_listed(text, found)]
    return [statement for statement in statements if statement.word not in ("model", "estimate")]


def _listed(line: str, found: list[Statement]) -> Statement:
    """Python takes any string as a name. A line that the language would misread is shown as it is."""
    word, _, rest = line.partition(" ")
    name, sign, _ = rest.rpartition(" = ")
    is_param = word == "param" and bool(sign)
    if len(found) == 1 and found[0].text == line and (not is_param or found[0].names == [name]):
        return found[0]
    keyword = [Token(word, word, 0, len(word))] if is_param or word in ("model", "failure", "observe") else []
    return Statement(line, keyword, [name] if is_param else [], literal=True)


def _split(source: Source) -> Iterator[Statement]:
    text = source.text + "\n"
    for each in lines.statements(scanner.scan(source)):
        start, end = each.tokens[0].start, each.tokens[-1].end
        comment = text[end : text.index("\n", end)].strip().lstrip("#").strip()
        tokens = [token._replace(start=token.start - start, end=token.end - start) for token in each.tokens]
        yield Statement(text[start:end], tokens, [name.text for name in each.names], comment)


def formula(statement: Statement, declared: Collection[str]) -> str:
    """MathML, or the text itself where that is long or is no formula."""
    tokens = statement.tokens
    if 0 < len(tokens) <= _MOST_TOKENS and statement.word != "extern" and not statement.literal:
        try:
            tree = syntax.tree(tokens, Source(statement.text, "<report>"))
        except ModelError:
            # The listing of a model built in Python cuts long expressions short.
            pass
        else:
            # A function's parameters and a sum's index hide built-in names too.
            local = {after.text for before, after in zip(tokens, tokens[1:]) if before.kind == "for"}
            if tree.kind == "equation":
                local |= {part.text for part in tree.parts[0].parts[1:] if part.kind == "name"}
            if typeset := mathml.typeset(tree, {*declared, *local}):
                return "".join(f'<div class="line">{line}</div>' for line in typeset)
    cut = " …" * (len(statement.text) > _MOST_CHARACTERS)
    return markup.element("code", statement.text[:_MOST_CHARACTERS] + cut)
