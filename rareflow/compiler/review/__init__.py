"""What the compiler tells a study of a model, in names, numbers and text."""
