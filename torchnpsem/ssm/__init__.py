"""The state-space model, as values: its parameters, its noise, and the seam of its dynamics."""
