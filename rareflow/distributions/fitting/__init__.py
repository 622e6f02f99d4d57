"""A family fitted to data: its likeliest arguments, their posterior, and whether the data bear it out."""
