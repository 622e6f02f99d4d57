"""The compiled model as a `Problem`: counted, batched, and with every NaN explained."""
