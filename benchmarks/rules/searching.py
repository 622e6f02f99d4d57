"""The rules that find the failure set, and check that none of it is missed."""

from .rule import Rule

RULES: list[Rule] = []
