# @package _global_
# Lorenz-96 with only its first 20 variables observed, as in Miyoshi (2011).
defaults:
  - override /model: lorenz95
  - override /filter: local_engsf

model:
  dynamics: {dt: 0.025, noise: 0.0}
  observation:
    operator:
      _target_: torch_engsf.vectors.every
      size: 20
      step: 1
    noise: 1.0
  prior:
    mean: {value: 0.0, first: 1.0}
    cov: 1.0

members: 10
interval: 0.05
cycles: ${if_simulated:2000}
burn_in: ${if_simulated:400,0}
truth: {initial: null, spin_up: 0.0}

experiment:
  model: lorenz95
  tuned:
    letkf:
      10: {radius: 4.5, block: 1, inflation: adaptive, rotate: true}
    local_engsf:
      10: {radius: 4.5, block: 1}
    iterated_engsf:
      10: {radius: 4.0, block: 1}
