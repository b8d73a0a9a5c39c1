"""The particle filter, and the conditional one with backward simulation."""
