"""Files and frames to tables on an even step, and results back to files."""
