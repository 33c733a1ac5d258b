"""The one time loop, the cycle that it repeats, and the functions that users call."""
