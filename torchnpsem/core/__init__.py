"""What all numerical code shares: precision, randomness, threads, stored modules and files."""
