"""Parameters in a `state_dict`, in model files and in checkpoints."""
