# @package _global_
# Kuramoto-Sivashinsky, all of it observed every other step, as in DAPPER's benchmark.
defaults:
  - override /model: kuramoto_sivashinsky
  - override /filter: letkf

members: 16
batch: 4
cycles: ${if_simulated:20000}
burn_in: ${if_simulated:2000,0}
keep: []

experiment:
  model: kuramoto_sivashinsky
  tuned:
    letkf:
      4: {radius: 12.0, block: 4, inflation: 1.08, rotate: true}
      6: {radius: 20.0, block: 4, inflation: adaptive, rotate: true}
      16: {radius: 36.0, block: 2, inflation: adaptive, rotate: true}
    local_engsf:
      4: {radius: 12.0, block: 4, inflation: 1.08}
      6: {radius: 21.0, block: 4, inflation: adaptive}
      16: {radius: 36.0, block: 2, inflation: adaptive}
    iterated_engsf:
      4: {radius: 15.0, block: 4, inflation: 1.095, forecasts: 2}
      6: {radius: 25.0, block: 4, inflation: adaptive, forecasts: 2}
      16: {radius: 36.0, block: 2, inflation: adaptive, forecasts: 2}
