"""The filter: one step from what was known to what is known now, by a Gaussian or by particles."""
