"""From the nodes that were written to terms over named axes."""
