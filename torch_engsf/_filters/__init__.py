"""One module for each filter, and the pieces that they share."""
