"""What `sweep`, `solve`, `optimize` and `calibrate` share: runs at other values of params, and a search."""
