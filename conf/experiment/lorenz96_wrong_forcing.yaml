# @package _global_
# Lorenz-96, every other variable observed. The truth's forcing is 8, and the filter's 7.
defaults:
  - override /model: lorenz95
  - override /filter: local_engsf

model:
  dynamics: {dt: 0.05, forcing: 7.0, noise: 0.0}
  observation:
    operator:
      _target_: torch_engsf.vectors.every
      size: ${model.dynamics.dim}
      step: 2
    noise: 1.0
  prior:
    mean: {value: 0.0, first: 1.0}
    cov: 1.0

members: 20
interval: 0.05
cycles: ${if_simulated:2000}
burn_in: ${if_simulated:400,0}
truth: {initial: null, spin_up: 0.0, dynamics: {forcing: 8.0}}

experiment:
  model: lorenz95
  tuned:
    letkf:
      20: {radius: 6.5, block: 2, inflation: 1.1, rotate: true}
    local_engsf:
      20: {radius: 6.5, block: 2, inflation: 1.1}
    iterated_engsf:
      20: {radius: 7.0, block: 2}
