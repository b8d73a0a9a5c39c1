"""Fitting: the linear start, one EM step, the loop around it, and checkpoints."""
