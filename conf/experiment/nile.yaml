# @package _global_
# The Nile's annual flow at Aswan, 1871-1970, in 10^8 m^3 (Cobb 1978, Biometrika 65, 243-251),
# as a random walk seen through noise. The prior holds at the first observation's time.
defaults:
  - override /model: linear

model:
  dynamics: {transition: 1.0, noise: 1469.1}
  observation: {operator: null, noise: 15099.0}
  prior: {mean: [1100.0], cov: 40000.0}

members: 1000
dtype: float64
data:
  path: ${shipped:data/nile.csv}
  time: year
  values: [volume]

experiment:
  model: linear
