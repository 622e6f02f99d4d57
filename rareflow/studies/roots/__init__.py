"""Where `solve` runs next, and what its runs say of the root. Nothing here makes a run or knows a model."""
