"""Paths given the values: by particles, by a Gaussian, or by an ensemble."""
