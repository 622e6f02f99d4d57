"""A MkDocs hook that gives api.md an entry for each public name, so that no list of them is kept by hand."""

import rareflow as rf

MARK = "<!-- api_reference.py puts the entries here. -->"
# By title, the modules that define a section's names. A name goes to the first section that has its module.
SECTIONS = {
    "Models": ("model.builder", "model.expressions.expr", "language"),
    "Studies": ("studies",),
    "Results": ("results",),
    "Copulas": ("distributions.dependence",),
    "Distributions": ("distributions", "model.in_time", "model.fitted"),
    "Solvers": ("solvers",),
    "Functions": ("model.expressions.functions",),
    "Errors": ("errors",),
}
# Such as `pi`, which belongs to no module.
CONSTANTS = "Constants"


def section_of(name):
    thing = getattr(rf, name)
    if not callable(thing):
        return CONSTANTS
    for title, modules in SECTIONS.items():
        if thing.__module__.removeprefix("rareflow.").startswith(modules):
            return title
    raise LookupError(f"add {thing.__module__}, which defines {name}, to a section in docs/api_reference.py")


def entries():
    lines = []
    for title in [*SECTIONS, CONSTANTS]:
        lines.append(f"## {title}")
        lines += [f"::: rareflow.{name}" for name in rf.__all__ if section_of(name) == title]
    return "\n\n".join(lines)


def on_page_markdown(markdown, **_):
    return markdown.replace(MARK, entries()) if MARK in markdown else markdown
