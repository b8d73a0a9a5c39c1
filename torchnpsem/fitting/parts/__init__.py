"""The M-step, part by part: m, the linear lags, Q and R."""
