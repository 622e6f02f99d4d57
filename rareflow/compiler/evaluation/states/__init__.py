"""The paths of states: their histories, their margins after failure, and what estimators know of them."""
