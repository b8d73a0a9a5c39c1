"""Learning the columns' own models: what drifts, how the noise swells, and what is measured."""
