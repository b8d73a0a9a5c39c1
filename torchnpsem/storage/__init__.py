"""Models, checkpoints and streams on disk, in every format."""
