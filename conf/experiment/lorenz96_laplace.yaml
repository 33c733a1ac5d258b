# @package _global_
# Lorenz-96 with 80 variables, every other one observed with Laplace noise, as in DAPPER's benchmark.
defaults:
  - override /model: lorenz95
  - override /filter: local_engsf

model:
  dynamics: {dim: 80, dt: 0.05, noise: 0.0}
  observation:
    _target_: torch_engsf.testbeds.laplace_sensors
    operator:
      _target_: torch_engsf.vectors.every
      size: ${model.dynamics.dim}
      step: 2
    noise: 1.0
  prior:
    mean: {value: 0.0, first: 1.0}
    cov: 0.001

members: 40
interval: 0.1
cycles: ${if_simulated:1000}
burn_in: ${if_simulated:200,0}  # 20 time units
truth: {initial: null, spin_up: 0.0}

experiment:
  model: lorenz95
  tuned:
    letkf:
      40: {radius: 15.0, block: 4, inflation: adaptive, rotate: true}
    local_engsf:
      40: {radius: 15.0, block: 4}
    iterated_engsf:
      40: {radius: 17.0, block: 5, forecasts: 2}
