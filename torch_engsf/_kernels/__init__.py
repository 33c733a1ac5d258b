"""The Python side of the C++ kernels: loading them, choosing them, and describing a job to them."""
