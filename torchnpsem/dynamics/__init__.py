"""The map m: one interface, and the estimators behind it."""
