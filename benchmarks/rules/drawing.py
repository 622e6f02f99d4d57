"""The rules that end the final draws, and that set their error bar."""

from .rule import Rule

RULES: list[Rule] = []
