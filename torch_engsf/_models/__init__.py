"""State-space models: dynamics, observations, priors and where their variables lie."""
