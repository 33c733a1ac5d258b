# @package _global_
# Lorenz-96, every other variable observed every 8 steps, as in DAPPER's benchmark. Far from Gaussian.
defaults:
  - override /model: lorenz95

model:
  dynamics: {dt: 0.05, noise: 0.0}
  observation:
    operator:
      _target_: torch_engsf._experiment.vectors.every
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
      40: {radius: 5.0, inflation: 1.1}
      400: {radius: 12.0, inflation: 1.02}
    ensrf:
      40: {radius: 5.0, inflation: 1.05, rotate: true}
    etkf:
      100: {inflation: 1.15, rotate: true}
    letkf:
      40: {radius: 5.0, inflation: 1.05, rotate: true}
      100: {radius: 7.3, inflation: 1.02, rotate: true}
      400: {radius: 12.0, inflation: 1.0, rotate: true}
    sir:
      100: {jitter: 1.0}
    local_engsf:
      20: {radius: 3.0, bandwidth: 0.4}
      40: {radius: 5.0, bandwidth: 0.35}
      100: {radius: 6.0, bandwidth: 0.22}
      400: {radius: 7.3, bandwidth: 0.15}
    iterated_engsf:
      20: {radius: 6.0, bandwidth: 0.5, forecasts: 2}
      40: {radius: 7.3, bandwidth: 0.4, forecasts: 2}
      100: {radius: 12.0, bandwidth: 0.7, forecasts: 3}
