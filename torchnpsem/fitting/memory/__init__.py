"""Fitting a model with memory or seasons: finding them, the start, an iteration, the finish."""
