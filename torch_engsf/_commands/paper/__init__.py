"""The four examples of Monajemi and Kitanidis: one module computes each, and one draws it."""
