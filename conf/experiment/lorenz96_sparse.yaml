# @package _global_
# Lorenz-96, every fourth variable observed every 0.15 time units, as in Bach et al. (2025).
defaults:
  - override /model: lorenz95
  - override /filter: local_engsf

model:
  dynamics: {dt: 0.03, noise: 0.0}
  observation:
    operator:
      _target_: torch_engsf.vectors.every
      size: ${model.dynamics.dim}
      step: 4
    noise: 1.0
  prior:
    mean: {value: 0.0, first: 1.0}
    cov: 1.0

members: 100
interval: 0.15
cycles: ${if_simulated:2000}
burn_in: ${if_simulated:200,0}
truth: {initial: null, spin_up: 0.0}

experiment:
  model: lorenz95
  tuned:
    letkf:
      10: {radius: 2.5, block: 1, inflation: adaptive, rotate: true}
      20: {radius: 5.0, block: 1, inflation: adaptive, rotate: true}
      40: {radius: 7.0, block: 2, inflation: adaptive, rotate: true}
      100: {radius: 9.0, block: 3, inflation: adaptive, rotate: true}
    local_engsf:
      10: {radius: 2.5, block: 1}
      20: {radius: 5.0, block: 1}
      40: {radius: 5.5, block: 2}
      100: {radius: 9.0, block: 3}
    iterated_engsf:
      40: {radius: 11.0, block: 3}
      100: {radius: 10.0, block: 3}
