"""The rules of the importance sampler. `python -m benchmarks.rules` measures what each is worth."""

from . import checking, drawing, fitting, levels_and_time, searching

RULES = {
    rule.name: rule
    for group in (searching, fitting, checking, drawing, levels_and_time)
    for rule in group.RULES
}
