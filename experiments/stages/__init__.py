"""The stages of gpu.py. Each has `checks(bench)`: by name, calls that give figures or raise."""
