"""The walk over an expression's tree: it places errors in the text, and bounds the work."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from rareflow.distributions import Distribution, leaves
from rareflow.errors import ModelError
from rareflow.language.meaning.trampoline import each
from rareflow.language.meaning.values import Function, NamedLaw, Scope, within
from rareflow.language.syntax import Syntax
from rareflow.language.text import limits
from rareflow.language.text.source import Source
from rareflow.model import limits as model_limits
from rareflow.model.data import Data
from rareflow.model.declarations import Declarations, Use
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.graph import Node, constant

if TYPE_CHECKING:
    from rareflow.language.meaning.trampoline import Step

_LEAVES = ("name", "number", "string", "truth", "group")


class Written(Expr):
    """What a definition's or a parameter's name stands for: a handle, and where its value is written."""

    __slots__ = ("use",)

    def __init__(self, node: Node, use: Use) -> None:
        super().__init__(node)
        self.use = use


class ExpressionReader:
    """Reads expressions by `rules`, one for each kind of syntax, which read their own parts through it.

    A method that returns a `Step` takes a scope in which all names are known to be present.
    """

    def __init__(
        self,
        source: Source,
        declared: Declarations,
        rules: Mapping[str, Callable[[ExpressionReader, Syntax, Scope], Step]],
    ) -> None:
        self.source, self.declared = source, declared
        self._rules = rules
        # How many function bodies and written-out loops the evaluation is inside of, and their work so far.
        self.expanding = 0
        self.expanded = 0
        # Whether the value is part of an `observe`, which the times in it date.
        self.observing = False
        self._depths: dict[Distribution, int] = {}
        # The uses of the parts read so far, of the innermost expression that is being read.
        self.parts: list[Use] = []
        self.named_laws: dict[NamedLaw, Use] = {}

    def start_statement(self) -> None:
        self.expanding, self.observing, self.parts = 0, False, []

    def value(self, syntax: Syntax, scope: Scope) -> Step:
        """A handle, a string, a distribution, or a list of the last two."""
        siblings, self.parts = self.parts, []
        try:
            if self.expanding and syntax.kind not in _LEAVES:
                self.spend(len(syntax.children) // 2)
            result = yield from self._rules[syntax.kind](self, syntax, scope)
        except ModelError as error:
            raise error.at(self.source.span(syntax)) from None
        siblings.append(self._use(syntax, scope, node_of(result) if isinstance(result, Expr) else None))
        self.parts = siblings
        return result

    def _use(self, syntax: Syntax, scope: Scope, node: Node | None) -> Use:
        if syntax.kind == "group":
            return self.parts[0]
        head = syntax.parts[0] if syntax.kind == "call" else syntax
        named = scope[head.text] if head.kind == "name" else None
        expands = isinstance(named, Function)
        if syntax.kind in _LEAVES and not expands:
            return self.use_of(named) or Use(node)
        span = self.source.span(syntax)
        return Use(node, span, syntax.end - syntax.start > span.length, tuple(self.parts), expands)

    def use_of(self, named: object) -> Use | None:
        """Where the value of a name is written, if it is that of a definition or a parameter."""
        if isinstance(named, NamedLaw):
            return self.named_laws[named]
        return named.use if isinstance(named, Written) else None

    def node(self, syntax: Syntax, scope: Scope, check: Callable[[Node], Node] | None = None) -> Step:
        """A number, vector or condition; `check` may narrow that down."""
        value = yield from self.value(syntax, scope)
        if not isinstance(value, Expr):
            raise self.not_a_handle(value, syntax, scope)
        try:
            return check(node_of(value)) if check else node_of(value)
        except ModelError as error:
            raise error.at(self.source.span(syntax)) from None

    def written_out(self, loop: Syntax, scope: Scope) -> Step:
        """The value of `term for i in first..last` for each i."""
        term, index, *bounds = loop.parts
        # The ends must fold to plain numbers, which a dated call does not.
        observing, self.observing = self.observing, False
        first, last = yield each(self.node(bound, scope, _whole_constant) for bound in bounds)
        self.observing = observing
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

    def not_a_handle(self, value: object, syntax: Syntax, scope: Scope) -> ModelError:
        if syntax.kind == "name" and isinstance(scope[syntax.text], NamedLaw):
            return self.misplaced_law(scope[syntax.text])
        kind, hint = "a distribution", "declare a random input with ~ on a line of its own, and use its name"
        if isinstance(value, str | list):
            kind, hint = ("a string" if isinstance(value, str) else "this list"), "write names without quotes"
        if isinstance(value, Data):
            kind, hint = "a table", value.usage()
        message = f"{kind} stands where a number or a condition is needed"
        return ModelError("wrong-type", message, hint, self.source.span(syntax))


def _whole_constant(node: Node) -> Node:
    if node.op != "constant":
        hint = "only sum, prod, min, max, any and all take ends that depend on a param, the level or an index"
        raise ModelError("not-constant", "the ends of this range must be plain numbers", hint)
    model_limits.whole_number(node.value, "an end of a range", -(10**15), 10**15)
    return node
