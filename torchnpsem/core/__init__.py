"""Sequences, noise, observations and posteriors: what every other part builds on."""
