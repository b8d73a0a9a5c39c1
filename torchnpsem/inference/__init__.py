"""What a fitted model gives: smoothing, filtering, forecasts, simulation, the likelihood."""
