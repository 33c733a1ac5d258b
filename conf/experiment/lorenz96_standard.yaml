# @package _global_
# Lorenz-96, all of it observed at every step, as in DAPPER's benchmark. Nearly Gaussian.
defaults:
  - override /model: lorenz95

model:
  dynamics: {dt: 0.05, noise: 0.0}
  observation: {noise: 1.0}
  prior:
    mean: {value: 0.0, first: 1.0}
    cov: 0.001

members: 40
interval: 0.05
cycles: ${if_simulated:2000}
burn_in: ${if_simulated:400,0}  # 20 time units
truth: {initial: null, spin_up: 0.0}

experiment:
  model: lorenz95
  tuned:
    enkf:
      20: {inflation: 1.06, radius: 7.3}
      40: {inflation: 1.06}
    ensrf:
      28: {inflation: 1.02, rotate: true}
    etkf:
      24: {inflation: 1.02, rotate: true}
    letkf:
      7: {radius: 7.3, inflation: 1.04, rotate: true}
      20: {radius: 20.0, block: 4, inflation: 1.02, rotate: true}
    sir:
      100: {jitter: 1.0}
    local_engsf:
      7: {radius: 7.5, block: 2, inflation: 1.04}
      20: {radius: 22.5, block: 4, inflation: 1.02}
    iterated_engsf:
      20: {radius: 18.0, block: 5, forecasts: 2}
