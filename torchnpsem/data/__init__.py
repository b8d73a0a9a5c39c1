"""Users' inputs to the standardised `Series`, and results back to their units and index."""
