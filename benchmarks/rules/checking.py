"""The rules that check that no part of the failure set is missed."""

from .rule import Rule

RULES: list[Rule] = []
