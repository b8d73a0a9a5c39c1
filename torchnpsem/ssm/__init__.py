"""The state-space model: its parameters, its noise, and the view that a smoother gets of it."""
