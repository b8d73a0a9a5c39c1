"""Each column by itself, on the host: its drifting baseline, its volatility, what is measured."""
