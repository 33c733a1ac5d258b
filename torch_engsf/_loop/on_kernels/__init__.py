"""The time loop on the C++ kernels."""
