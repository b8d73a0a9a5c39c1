"""The progress bar, TensorBoard, and all figures."""
