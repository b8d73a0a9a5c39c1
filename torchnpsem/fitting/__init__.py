"""npSEM: the start, the EM step, the loop around it, and the finish."""
