"""Callbacks that show a fit as it runs."""
