"""The model as four components. Each holds its parameters, and learns them from sampled paths."""
