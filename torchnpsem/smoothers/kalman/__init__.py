"""Exact smoothers of linear Gaussian models."""
