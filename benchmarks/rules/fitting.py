"""The rules that shape the density, and that end the final draws."""

from .rule import Rule

RULES: list[Rule] = []
