# @package _global_
# Lorenz-96 seen through arctan, from a prior that knows nothing of the truth: the case of the
# ensemble score filter (Bao, Zhang and Zhang 2024). Theirs has model.dynamics.dim=1000000.
defaults:
  - override /model: lorenz95
  - override /filter: local_engsf

model:
  dynamics: {dim: 100, dt: 0.01, noise: 0.0}
  observation:
    operator: {_target_: torch_engsf.testbeds.Arctan}
    noise: 0.0025
    positions:
      _target_: torch_engsf.vectors.every
      size: ${model.dynamics.dim}
      step: 1
  prior:
    mean: {value: 0.0}
    cov: 1.0
  bounds: [-50.0, 50.0]

members: 20
batch: 1
interval: 0.1
cycles: ${if_simulated:150}
burn_in: ${if_simulated:100,0}
keep: []
truth: {initial: null, spin_up: 10.0}

experiment:
  model: lorenz95
  tuned:  # wider is better while it keeps track, but from this start loses patches of a large ring
    letkf:
      20: {radius: 4.0, block: 2, inflation: adaptive, rotate: true}
    local_engsf:
      20: {radius: 3.0, block: 1}
    iterated_engsf:
      20: {radius: 4.0, block: 2}
