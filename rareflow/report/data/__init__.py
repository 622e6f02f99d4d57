"""What is shown of data, fits and posteriors."""
