"""Compiling a user's map into a program that the kernels of the CPU and of CUDA both run."""
