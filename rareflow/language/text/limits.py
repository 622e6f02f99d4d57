"""Sizes past which a text is refused. Those of a model's meaning are in `rareflow.model.limits`."""

FILE_BYTES = 5_000_000
TOKENS = 500_000
NAME_LENGTH = 200
NESTING = 200
DISTRIBUTION_DEPTH = 10
EXPANSION = 100_000
ERRORS = 20
