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
      4: {radius: 15.0, block: 4, inflation: 1.11, rotate: true}
      6: {radius: 25.0, block: 4, inflation: 1.075, rotate: true}
      16: {radius: 51.0, block: 8, inflation: adaptive, rotate: true}
    local_engsf:
      4: {radius: 15.0, block: 4, inflation: 1.11, square_root: true}
      6: {radius: 25.0, block: 4, inflation: 1.075, square_root: true}
      16: {radius: 51.0, block: 8, inflation: adaptive, square_root: true}
    iterated_engsf:
      4: {radius: 15.0, block: 4, inflation: 1.11, forecasts: 2}
      6: {radius: 25.0, block: 4, inflation: 1.06, forecasts: 2}
      16: {radius: 51.0, block: 8, inflation: adaptive, forecasts: 2}
