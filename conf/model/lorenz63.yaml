# @package _global_
# The paper's Example 3.
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.Lorenz63
    sigma: 10.0
    rho: 28.0
    beta: 2.6666666666666665
    dt: 0.01
    noise: [2.0, 12.13, 12.31]
  observation:
    _target_: torch_engsf.Observation
    operator: null
    noise: 6.25
  prior:
    _target_: torch_engsf.Gaussian
    mean: [1.508870, -1.531271, 25.46091]
    cov: 4.0

variables: [x, y, z]
members: 200
interval: 0.5
cycles: ${if_simulated:200}
truth:
  initial: [1.508870, -1.531271, 25.46091]
