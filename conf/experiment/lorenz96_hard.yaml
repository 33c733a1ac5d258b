# @package _global_
# Lorenz-96, every other variable observed every 8 steps, as in DAPPER's benchmark. Far from Gaussian.
defaults:
  - override /model: lorenz95

model:
  dynamics: {dt: 0.05, noise: 0.0}
  observation:
    operator:
      _target_: torch_engsf.vectors.every
      size: ${model.dynamics.dim}
      step: 2
    noise: 0.5
  prior:
    mean: {value: 0.0, first: 1.0}
    cov: 0.1

members: 40
interval: 0.4
cycles: ${if_simulated:1000}
burn_in: ${if_simulated:50,0}  # 20 time units
truth: {initial: null, spin_up: 0.0}

experiment:
  model: lorenz95
  tuned:
    enkf:
      20: {radius: 3.5, block: 1, inflation: adaptive}
      40: {radius: 5.0, block: 1, inflation: adaptive}
      100: {radius: 8.5, block: 2, inflation: adaptive}
      400: {radius: 16.0, block: 4, inflation: adaptive}
    ensrf:
      40: {radius: 5.0, inflation: adaptive, rotate: true}
    etkf:
      100: {inflation: adaptive, rotate: true}
    letkf:
      20: {radius: 4.5, block: 1, inflation: adaptive, rotate: true}
      40: {radius: 5.0, block: 1, inflation: adaptive, rotate: true}
      100: {radius: 10.0, block: 3, inflation: adaptive, rotate: true}
      400: {radius: 13.0, block: 4, inflation: adaptive, rotate: true}
    sir:
      100: {jitter: 1.0}
    local_engsf:
      20: {radius: 4.5, block: 1}
      40: {radius: 6.0, block: 2}
      100: {radius: 6.5, block: 2}
      400: {radius: 7.0, block: 2}
    iterated_engsf:
      20: {radius: 8.0, block: 2}
      40: {radius: 12.0, block: 3}
      100: {radius: 24.0, block: 7}
    iterated_engsf_window_2:
      20: {radius: 16.0, block: 5, forecasts: 10}
      40: {radius: 25.0, block: 10, forecasts: 10}
      100: {radius: 40.0, block: 20, forecasts: 10}
    iterated_engsf_window_3:
      20: {radius: 16.0, block: 5, forecasts: 7}
      40: {radius: 35.0, block: 20, forecasts: 7}
      100: {radius: 50.0, block: 20, forecasts: 7}
