# @package _global_
# An ocean of 16,641 variables with 300 moving sensors, as in DAPPER's benchmark.
defaults:
  - override /model: quasi_geostrophic
  - override /filter: local_engsf

cycles: ${if_simulated:300}
burn_in: ${if_simulated:50,0}
keep: []

experiment:
  model: quasi_geostrophic
  tuned:
    ensrf:
      25: {radius: 18.2, inflation: 1.03}
    letkf:
      25: {radius: 13.0, block: 4, inflation: 1.01}
    local_engsf:
      25: {radius: 13.0, block: 4, inflation: 1.01}
    iterated_engsf:
      25: {radius: 13.0, block: 4, inflation: 1.01, forecasts: 2}
