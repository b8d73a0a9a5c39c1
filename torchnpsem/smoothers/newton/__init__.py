"""The smoother of a model with memory: Gauss-Newton on the whole path, and particles for routes."""
