"""Figures for TensorBoard, the commands and the experiments. They never touch pyplot."""
