"""Samplers of the hidden path given a model and the observations."""
