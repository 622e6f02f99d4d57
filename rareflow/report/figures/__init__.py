"""The plots, which need Matplotlib."""
