# @package _global_
# The paper's Example 2. It gives no step, interval or prior, so those are our choice.
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.DoubleWell
    dt: 0.01
    noise: 0.49
  observation:
    _target_: torch_engsf.Observation
    operator: null
    noise: 0.1
  prior:
    _target_: torch_engsf.Gaussian
    mean: [0.8]
    cov: 0.1

variables: [u]
interval: 1.0
cycles: ${if_simulated:10}
truth:
  initial: [0.8]
