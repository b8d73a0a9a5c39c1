"""The first parameters and chain of each recipe, and the search for seasons."""
