# @package _global_
# Lorenz-63 without model noise, as in DAPPER's benchmark.
defaults:
  - override /model: lorenz63

model:
  dynamics: {dt: 0.01, noise: 0.0}
  observation: {noise: 2.0}
  prior: {mean: [1.509, -1.531, 25.46], cov: 2.0}

members: 100
interval: 0.25
cycles: ${if_simulated:1000}
burn_in: ${if_simulated:64,0}  # 16 time units
truth: {initial: null}

experiment:
  model: lorenz63
  tuned:
    enkf:
      10: {inflation: 1.04}
      100: {inflation: 1.01}
    ensrf:
      10: {inflation: 1.02, rotate: true}
    etkf:
      10: {inflation: 1.02, rotate: true}
    letkf:
      10: {inflation: 1.02, rotate: true}
    sir:
      100: {jitter: 2.4, threshold: 0.3, inflation: adaptive}
      800: {jitter: 0.9, threshold: 0.2, inflation: adaptive}
