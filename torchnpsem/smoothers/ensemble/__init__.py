"""The ensemble Kalman smoother."""
