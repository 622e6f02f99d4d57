"""Methods that climb towards failure with a population of particles."""
