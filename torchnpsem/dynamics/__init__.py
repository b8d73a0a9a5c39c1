"""The estimators of m."""
