"""The tree of an expression to a handle."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rareflow.distributions import Distribution, leaves
from rareflow.errors import ModelError
from rareflow.language.hints import decimal_commas
from rareflow.language.meaning import calls
from rareflow.language.meaning.trampoline import each
from rareflow.language.meaning.values import Builtin, Function, NamedLaw, Scope, Solver, within
from rareflow.language.syntax import Syntax
from rareflow.language.text import limits
from rareflow.language.text.source import Source
from rareflow.model import limits as model_limits
from rareflow.model.declarations import Declarations
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.graph import Node, constant

if TYPE_CHECKING:
    from rareflow.language.meaning.trampoline import Step

_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power", "**": "power"}
_LEAVES = ("name", "number", "string", "truth", "group")


class Evaluator:
    """Each method is a `Step`, and takes a scope in which all names are known to be present."""

    def __init__(self, source: Source, declared: Declarations) -> None:
        self.source, self.declared = source, declared
        # How many function bodies and written-out loops the evaluation is inside of, and their work so far.
        self.expanding = 0
        self.expanded = 0
        self._depths: dict[Distribution, int] = {}

    def value(self, syntax: Syntax, scope: Scope) -> Step:
        """A handle, a string, a distribution, or a list of the last two."""
        try:
            if self.expanding and syntax.kind not in _LEAVES:
                self.spend(len(syntax.children) // 2)
            result = yield from getattr(self, f"_{syntax.kind}")(syntax, scope)
        except ModelError as error:
            raise error.at(self.source.span(syntax)) from None
        if isinstance(result, Expr) and syntax.kind not in _LEAVES:
            self.declared.spans.setdefault(node_of(result), self.source.span(syntax))
        return result

    def node(self, syntax: Syntax, scope: Scope, check: Callable[[Node], Node] | None = None) -> Step:
        """A number, vector or condition; `check` may narrow that down."""
        value = yield from self.value(syntax, scope)
        if not isinstance(value, Expr):
            raise self._not_a_handle(value, syntax, scope)
        try:
            return check(node_of(value)) if check else node_of(value)
        except ModelError as error:
            raise error.at(self.source.span(syntax)) from None

    def written_out(self, loop: Syntax, scope: Scope) -> Step:
        """The value of `term for i in first..last` for each i."""
        term, index, *bounds = loop.parts
        first, last = yield each(self.node(bound, scope, _whole_constant) for bound in bounds)
        count = round(last.value) - round(first.value) + 1
        model_limits.whole_number(count, "the number of terms", 1, model_limits.VECTOR_LENGTH)
        self.spend(count)
        scopes = (within(scope, {index.text: Expr(constant(round(first.value) + k))}) for k in range(count))
        self.expanding += 1
        nodes = yield each(self.node(term, inner) for inner in scopes)
        self.expanding -= 1
        return Expr(constructors.vector(nodes))

    def spend(self, operations: int) -> None:
        self.expanded += operations
        if self.expanded > limits.EXPANSION:
            message = f"written out, the model grows past the limit of {limits.EXPANSION:,} operations"
            hint = "use a vector or sum(... for i in first..last), which are not written out, or an extern"
            raise ModelError("too-large", message, hint, self.declared.span)

    def wrap(self, arguments: list[Any], build: Callable[[], Any]) -> Any:
        """Build a distribution, within limits: it copies the arguments of all those inside it."""
        flat = [item for value in arguments for item in (value if isinstance(value, list) else [value])]
        inner = [item for item in flat if isinstance(item, Distribution)]
        depth = 1 + max((self._depths[law] for law in inner), default=0)
        if depth > limits.DISTRIBUTION_DEPTH:
            message = f"distributions are nested past the limit of {limits.DISTRIBUTION_DEPTH}"
            raise ModelError("too-large", message)
        for law in inner:
            self.spend(len(leaves(law)))
        built = build()
        self._depths[built] = depth
        return built

    def misplaced_law(self, named: NamedLaw) -> ModelError:
        name, sign = named.statement.parts[0].text, named.statement.tokens[0]
        hint = f"write {name} ~ {self.source.excerpt(named.statement.parts[1])}"
        return ModelError(
            "equals-for-tilde", "a random input is declared with ~, not =", hint, self.source.span(sign)
        )

    def _not_a_handle(self, value: object, syntax: Syntax, scope: Scope) -> ModelError:
        if syntax.kind == "name" and isinstance(scope[syntax.text], NamedLaw):
            return self.misplaced_law(scope[syntax.text])
        kind, hint = "a distribution", "declare a random input with ~ on a line of its own, and use its name"
        if isinstance(value, str | list):
            kind, hint = ("a string" if isinstance(value, str) else "this list"), "write names without quotes"
        message = f"{kind} stands where a number or a condition is needed"
        return ModelError("wrong-type", message, hint, self.source.span(syntax))

    def _number(self, syntax: Syntax, scope: Scope) -> Step:
        yield from ()
        return Expr(constant(float(syntax.text)))

    def _string(self, syntax: Syntax, scope: Scope) -> Step:
        yield from ()
        return syntax.text[1:-1]

    def _truth(self, syntax: Syntax, scope: Scope) -> Step:
        yield from ()
        return Expr(constructors.truth(syntax.text == "true"))

    def _name(self, syntax: Syntax, scope: Scope) -> Step:
        name, value = syntax.text, scope[syntax.text]
        if isinstance(value, Function) and list(value.axes) == value.parameters:
            return (yield from calls.expand(self, value, [node_of(axis) for axis in value.axes.values()]))
        if isinstance(value, Builtin | Function | Solver):
            inside = ", ".join(value.parameters) if isinstance(value, Function) else "..."
            hint = f"write {name}({inside})" + f", or declare a '{name}' of your own above" * isinstance(
                value, Builtin
            )
            raise ModelError("not-called", f"'{name}' needs its arguments, in round brackets", hint)
        return value.law if isinstance(value, NamedLaw) else value

    def _group(self, syntax: Syntax, scope: Scope) -> Step:
        return (yield self.value(syntax.parts[0], scope))

    def _arithmetic(self, syntax: Syntax, scope: Scope) -> Step:
        left, right = syntax.parts
        operands = (
            (yield self.node(left, scope, constructors.number)),
            (yield self.node(right, scope, constructors.number)),
        )
        return Expr(constructors.elementwise(_ARITHMETIC[syntax.text], *operands))

    def _signed(self, syntax: Syntax, scope: Scope) -> Step:
        operand = yield self.node(syntax.parts[0], scope, constructors.number)
        return Expr(constructors.elementwise("negative", operand) if syntax.text == "-" else operand)

    def _logic(self, syntax: Syntax, scope: Scope) -> Step:
        operands = yield each(self.node(part, scope, constructors.condition) for part in syntax.parts)
        return Expr(constructors.logic(syntax.text, *operands))

    def _comparison(self, syntax: Syntax, scope: Scope) -> Step:
        sides = yield each(self.node(part, scope) for part in syntax.parts)
        links = [
            constructors.compare(sign.text, *pair) for sign, *pair in zip(syntax.tokens, sides, sides[1:])
        ]
        return Expr(functools.reduce(functools.partial(constructors.logic, "and"), links))

    def _item(self, syntax: Syntax, scope: Scope) -> Step:
        return Expr(constructors.item(*(yield each(self.node(part, scope) for part in syntax.parts))))

    def _list(self, syntax: Syntax, scope: Scope) -> Step:
        parts = syntax.parts
        if parts and parts[0].kind == "loop":
            return (yield from self.written_out(parts[0], scope))
        decimal_commas.refuse_doubtful(syntax.tokens, self.source, any_count=True)
        items: list[Any] = yield each(self.value(part, scope) for part in parts)
        handles = [node_of(item) for item in items if isinstance(item, Expr)]
        if not handles:
            return items
        for item, part in zip(items, parts):
            if not isinstance(item, Expr):
                raise self._not_a_handle(item, part, scope)
        return Expr(constructors.vector(handles))

    def _call(self, syntax: Syntax, scope: Scope) -> Step:
        return calls.call(self, syntax, scope)

    def _loop(self, syntax: Syntax, scope: Scope) -> Step:
        hint = "it is the only argument of sum, prod, min, max, any or all, or the second of at_least"
        raise ModelError(
            "arguments", "'for' cannot stand here", f"{hint}; in square brackets it makes a list"
        )


def _whole_constant(node: Node) -> Node:
    if node.op != "constant":
        hint = "only sum, prod, min, max, any and all take ends that depend on a param, the level or an index"
        raise ModelError("not-constant", "the ends of this range must be plain numbers", hint)
    model_limits.whole_number(node.value, "an end of a range", -(10**15), 10**15)
    return node
