"""From members and an observation to what an update needs: failed members, and true densities."""
