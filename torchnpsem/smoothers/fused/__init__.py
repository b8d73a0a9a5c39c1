"""The CPF-BS sweep as one kernel: numba's for the CPU, and Triton's for CUDA."""
