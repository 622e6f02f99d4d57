"""The tree of a statement to a call on the `Model`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from rareflow.data import ReadingOptions
from rareflow.distributions import Distribution
from rareflow.distributions.dependence.copulas import Copula
from rareflow.errors import ModelError, Span, did_you_mean
from rareflow.language.hints import decimal_commas
from rareflow.language.meaning import user_functions
from rareflow.language.meaning.arguments import Arguments
from rareflow.language.meaning.expressions import RULES
from rareflow.language.meaning.names import Names
from rareflow.language.meaning.reader import ExpressionReader, Written
from rareflow.language.meaning.trampoline import run
from rareflow.language.meaning.values import SOLVERS, NamedLaw, NamedSolver, Varying, plain
from rareflow.language.syntax import Syntax
from rareflow.language.text.scanner import DEPENDENCE, Token
from rareflow.language.text.source import Source
from rareflow.model.builder import Model, declarations
from rareflow.model.data import Data
from rareflow.model.declarations import HEADING, Use
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.graph import Node
from rareflow.model.in_time.trains import Train
from rareflow.model.statements.design import heading_of
from rareflow.model.statements.fields import OPTIONS, check_options


class StatementReader:
    """Adds statements to a model, with one method for each statement of the grammar."""

    def __init__(self, source: Source, names: Names, directory: Path | None, tokens: Sequence[Token]) -> None:
        """`tokens` are those of the whole text."""
        self.model, self._tokens = Model(), tokens
        self.expressions = ExpressionReader(source, declarations(self.model), RULES)
        self._source, self._names, self._directory = source, names, directory
        self._declared = declarations(self.model)

    def add(self, statement: Syntax) -> None:
        span = self._declared.span = self._source.span(statement)
        self.expressions.start_statement()
        try:
            with self._at(statement):
                getattr(self, f"_{statement.kind}")(statement, *statement.parts)
        finally:
            self._declared.span = None
        if statement.kind != "definition":
            self._declared.uses[span] = Use(None, parts=tuple(self.expressions.parts))

    def _title(self, statement: Syntax, title: Syntax, *options: Syntax) -> None:
        if self._declared.title:
            raise ModelError("duplicate", "the model already has a title", "a file holds one model")
        self._declared.title = title.text[1:-1]
        self._declared.heading = heading_of(self._settings(statement, options, HEADING))

    def _definition(self, statement: Syntax, head: Syntax, body: Syntax) -> None:
        name, value = self._new(head), self._value(body)
        (use,) = self.expressions.parts
        if isinstance(value, Distribution | Copula | Varying | Train):
            law = NamedLaw(value, statement)
            self.expressions.named_laws[law] = use
            self._bind(name, law)
        else:
            handle = self.model.define(name, value if isinstance(value, Expr) else self._handle(body))
            self._bind(name, Written(node_of(handle), use))

    def _data(self, statement: Syntax, head: Syntax, file: Syntax, *options: Syntax) -> None:
        name = self._new(head)
        settings = self._settings(statement, options, [option.name for option in fields(ReadingOptions)])
        with self._at(statement):
            table = self.model.data(name, (self._directory or Path()) / file.text[1:-1], **settings)
        # A later statement's column may leave out rows, which no earlier one must have used by then.
        for key in _subscripts(name, self._tokens):
            with contextlib.suppress(ModelError):
                table[key]
        self._bind(name, table)

    def _param(self, statement: Syntax, head: Syntax, body: Syntax, *options: Syntax) -> None:
        name, ends = self._new(head), self._option(statement, options, "range")
        if ends and ends.kind == "list":
            decimal_commas.refuse_doubtful(ends.tokens, self._source, any_count=False)
        with self._at(body):
            value = self._handle(body)
        with self._at(ends if ends and node_of(value).op == "constant" else body):
            self._bind(name, self.model.param(name, value, range=self._handle(ends) if ends else None))

    def _equation(self, statement: Syntax, call: Syntax, body: Syntax) -> None:
        head, *written = call.parts
        # A function of fresh names may be called corr too: nothing could be correlated there.
        fresh = all(part.kind == "name" and not self._names.is_own(part.text) for part in written)
        if head.text not in DEPENDENCE or (fresh and user_functions.mentions(body, written)):
            self._bind(self._new(head), user_functions.define(statement, self._names, self._source))
            return
        Arguments(head.text, written, self._source, call).check_keywords(())
        inputs = [self._handle(part) for part in written]
        if head.text != "copula":
            getattr(self.model, head.text)(*inputs, value=self._handle(body))
        elif len(inputs) != 2:
            message = "a copula joins exactly two scalar inputs"
            raise ModelError("dependence", message, "for more, use corr()", self._source.span(call))
        else:
            self.model.copula(inputs[0], inputs[1], self._value(body))

    def _random(self, statement: Syntax, head: Syntax, *rest: Syntax) -> None:
        name, law = self._new(head), self._law(statement, rest[-1])
        if isinstance(law, Varying | Train):
            hint = f"write {name}(t) ~ ..., after a statement such as: time t in [0, 20]"
            raise ModelError(
                "not-a-coordinate", f"'{name}' needs its coordinates", hint, self._source.span(head)
            )
        size = self._handle(rest[0]) if rest[1:] else None
        with self._at(rest[-1], size=rest[0]):
            self._bind(name, self.model.random(name, law, size))

    def _field(self, statement: Syntax, call: Syntax, body: Syntax) -> None:
        head, *written = call.parts
        if head.text in DEPENDENCE and len(written) > 1 and not self._has_axes(written):
            hint = f"write {self._source.excerpt(call)} = {self._source.excerpt(body)}"
            raise ModelError("tilde-for-equals", f"{head.text} takes =, not ~", hint, self._sign(statement))
        name, law = self._new(head), self._law(statement, body)
        if not isinstance(law, Varying | Train):
            hint = f"a vector is declared as {name}[10] ~ ..., with square brackets"
            if self._has_axes(written):
                lag = f"lag({written[0].text})"
                hint = (
                    f"write Process({self._source.excerpt(body)}, corr=exp(-{lag} / 2)), or Field, or Pulses"
                )
            message = f"'{self._source.excerpt(call)}' needs a Process, a Field, Pulses, Shocks or WhiteNoise"
            raise ModelError("not-a-process", message, hint, self._source.span(body))
        Arguments(name, written, self._source, call).check_keywords(())
        axes = [self._handle(part, _axis) for part in written]
        marginal, options = (law.marginal, law.options) if isinstance(law, Varying) else (law, {})
        if body.kind == "call" and body.parts[0].text in ("Process", "Field"):
            Arguments(body.parts[0].text, body.parts[1:], self._source, body).check_keywords(OPTIONS)
        with self._at(body):
            check_options(options)
            self._bind(name, self.model.field(name, axes, marginal, **options))

    def _state(self, statement: Syntax, head: Syntax, *rest: Syntax) -> None:
        name, arguments = self._new(head), Arguments("state", rest, self._source, statement)
        arguments.check_keywords(("start", "lower", "upper"))
        *length, time = arguments.positional
        size, axis = self._handle(length[0]) if length else None, self._handle(time, _axis)
        options: dict[str, Any] = {"start": None}
        options |= {key: self._handle(keyword.parts[1]) for key, keyword in arguments.keywords.items()}
        with self._at(statement, size=rest[0]):
            self._bind(name, self.model.state(name, axis, size=size, **options))

    def _update(self, statement: Syntax, head: Syntax, body: Syntax) -> None:
        state, value = self._handle(head), self._handle(body, constructors.number)
        is_open = node_of(state).op == "state" and node_of(state).value not in self._declared.updates
        with self._at(body if is_open else head):
            getattr(self.model, statement.text)(state, value)

    def _axis(self, statement: Syntax, head: Syntax, interval: Syntax, *options: Syntax) -> None:
        name, ends = self._new(head), interval.parts
        decimal_commas.refuse_doubtful(interval.tokens, self._source, any_count=False)
        if len(ends) != 2:
            decimal_commas.refuse_surplus(interval.tokens, self._source)
            message, hint = "an interval has two ends", "write [0, 20], steps=40"
            raise ModelError("arguments", message, hint, self._source.span(interval))
        arguments = Arguments(statement.text, options, self._source, statement)
        arguments.check_keywords(["steps", "unit"] if statement.text == "time" else ["steps"])
        named = {
            key: self._setting(keyword) if key == "unit" else self._handle(keyword.parts[1])
            for key, keyword in arguments.keywords.items()
        }
        with self._at(statement):
            self._bind(name, getattr(self.model, statement.text)(name, *map(self._handle, ends), **named))

    def _level(self, statement: Syntax, head: Syntax, first: Syntax, last: Syntax, *options: Syntax) -> None:
        name, cost = self._new(head), self._option(statement, options, "cost")

        def cost_of(level: Expr) -> Expr:
            assert cost is not None
            return Expr(run(self.expressions.node(cost, self._names.resolve(cost, [name]) | {name: level})))

        self._bind(
            name, self.model.level(name, self._handle(first), self._handle(last), cost_of if cost else None)
        )

    def _extern(self, statement: Syntax, head: Syntax, call: Syntax) -> None:
        name, (kind, *written) = self._new(head), call.parts
        if kind.text not in SOLVERS:
            hint = (
                did_you_mean(kind.text, SOLVERS) or "an extern is python(...), command(...) or umbridge(...)"
            )
            raise ModelError(
                "unknown-name", f"'{kind.text}' is no kind of solver", hint, self._source.span(kind)
            )
        arguments, builtin = Arguments(kind.text, written, self._source, call), SOLVERS[kind.text]
        arguments.check_signature(builtin)
        keywords = {key: self._setting(keyword) for key, keyword in arguments.keywords.items()}
        keywords |= {} if kind.text == "umbridge" else {"directory": self._directory}
        with self._at(call):
            solver = builtin.call(*map(self._setting, arguments.positional), **keywords)
        self._bind(name, NamedSolver(self.model.extern(solver, name)))

    def _failure(self, statement: Syntax, *parts: Syntax) -> None:
        *label, condition = parts
        name = self._label(label[0]) if label else None
        repeated = name and any(failure.name == name for failure in self._declared.failures)
        with self._at(label[0] if repeated else condition):
            self.model.failure(self._handle(condition), name)

    def _observe(self, statement: Syntax, seen: Syntax, law: Syntax | None = None, *options: Syntax) -> None:
        conditions = len(self._declared.conditions)
        # A measured value is a plain number.
        self.expressions.observing = law is None
        handle = self._handle(seen, None if law else _observable)
        censored = self._option(statement, options, "censored")
        marks = self._handle(censored, constructors.condition) if censored else None
        self.expressions.observing = True
        with self._at(seen if law is None or node_of(handle).random else law):
            self.model.observe(handle, self._law(statement, law) if law else None, censored=marks)
        for condition in self._declared.conditions[conditions:]:
            self._declared.condition_spans.setdefault(condition, self._source.span(statement))

    def _target(self, statement: Syntax, *keywords: Syntax) -> None:
        self.model.target(**self._settings(statement, keywords, ("beta", "probability", "every", "event")))

    def _require(self, statement: Syntax, condition: Syntax) -> None:
        with self._at(condition):
            self.model.require(self._handle(condition))

    def _minimize(self, statement: Syntax, cost: Syntax) -> None:
        with self._at(cost):
            self.model.minimize(self._handle(cost))

    def _show(self, statement: Syntax, *names: Syntax) -> None:
        for name in names:
            with self._at(name):
                self.model.show(**{name.text: self._handle(name)})

    def _estimate(self, statement: Syntax, *keywords: Syntax) -> None:
        arguments = Arguments("estimate", keywords, self._source, statement)
        self.model.estimate(**{key: self._setting(keyword) for key, keyword in arguments.keywords.items()})

    def _value(self, syntax: Syntax) -> Any:
        return run(self.expressions.value(syntax, self._names.resolve(syntax)))

    def _handle(self, syntax: Syntax, check: Callable[[Node], Node] | None = None) -> Expr:
        return Expr(run(self.expressions.node(syntax, self._names.resolve(syntax), check)))

    def _law(self, statement: Syntax, syntax: Syntax) -> Any:
        law = self._value(syntax)
        if not isinstance(law, Expr | str | list | Data):
            return law
        hint = "a definition takes =, and a random input a distribution such as Normal(mean=1, std=0.2)"
        if syntax.kind == "name" and isinstance(law, Expr) and node_of(law).op == "input":
            hint = "for an independent copy, repeat the distribution; for the same value, write ="
        raise ModelError(
            "tilde-for-equals", "'~' needs a distribution on its right", hint, self._sign(statement)
        )

    def _setting(self, syntax: Syntax) -> Any:
        """A value that leaves the model: a number, a string, a boolean or a list of them."""
        written = syntax.parts[1] if syntax.kind == "keyword" else syntax
        value = plain(run(self.expressions.value(written, self._names.resolve(syntax))))
        if not all(
            isinstance(item, str | int | float) for item in (value if isinstance(value, list) else [value])
        ):
            message = "a setting is a plain number, a string, true, false, or a list of them"
            hint = "it may use constants defined above, but no param, level or random input"
            raise ModelError("not-constant", message, hint, self._source.span(written))
        return value

    def _settings(self, statement: Syntax, options: Sequence[Syntax], keys: Sequence[str]) -> dict[str, Any]:
        arguments = Arguments(statement.text, options, self._source, statement)
        arguments.check_keywords(keys)
        return {key: self._setting(keyword) for key, keyword in arguments.keywords.items()}

    def _option(self, statement: Syntax, options: Sequence[Syntax], key: str) -> Syntax | None:
        Arguments(statement.text, options, self._source, statement).check_keywords([key])
        return options[0].parts[1] if options else None

    def _new(self, head: Syntax) -> str:
        if head.text in self._declared.names:
            earlier = self._declared.names[head.text]
            hint = f"it was first declared on line {earlier.line}, and keeps that value" if earlier else None
            raise ModelError("duplicate", f"'{head.text}' is declared twice", hint, self._source.span(head))
        return head.text

    def _bind(self, name: str, value: object) -> None:
        self._names.values[name] = value
        self._declared.names[name] = self._declared.span

    def _has_axes(self, written: Sequence[Syntax]) -> bool:
        return bool(written) and all(
            part.kind == "name" and self._names.axis(part.text) is not None for part in written
        )

    def _label(self, syntax: Syntax) -> str:
        return syntax.text[1:-1] if syntax.kind == "string" else syntax.text

    def _sign(self, statement: Syntax) -> Span:
        return self._source.span(statement.tokens[-1])

    @contextlib.contextmanager
    def _at(self, syntax: Syntax, size: Syntax | None = None) -> Iterator[None]:
        """Place an error of the builder, which knows no text: on the argument that it names, if any."""
        try:
            yield
        except ModelError as error:
            if size and error.message.startswith("the length of"):
                error.at(self._source.span(size))
            keywords = [part for part in syntax.parts if part.kind == "keyword"]
            error.at(error.span or Arguments("", keywords, self._source, syntax).blamed(error))
            raise error.at(self._source.span(syntax)) from None


def _subscripts(name: str, tokens: Sequence[Token]) -> Iterator[str | int]:
    """The strings and whole numbers with which the text indexes this name."""
    for head, opening, key, closing in zip(tokens, tokens[1:], tokens[2:], tokens[3:]):
        if (head.text, opening.kind, closing.kind) == (name, "[", "]"):
            if key.kind == "STRING":
                yield key.text[1:-1]
            elif key.text.isdecimal():
                yield int(key.text)


def _observable(node: Node) -> Node:
    return node if node.op == "exact" else constructors.condition(node)


def _axis(node: Node) -> Node:
    constructors.coordinate_of(node, "an argument of a process, field or state")
    return node
