"""The rules that only leveled and time-variant problems have."""

from .rule import Rule

RULES: list[Rule] = []
