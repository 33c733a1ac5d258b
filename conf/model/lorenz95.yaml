# @package _global_
# The paper's Example 4.
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.Lorenz95
    dim: 40
    forcing: 8.0
    dt: 0.01
    noise: 25.0
  observation:
    _target_: torch_engsf.Observation
    operator: null
    noise: 2.0
  prior:
    _target_: torch_engsf.Gaussian
    mean:
      _target_: torch_engsf.vectors.filled
      size: ${model.dynamics.dim}
      value: 2.0
    cov: 2.0

interval: 0.05
cycles: ${if_simulated:1000}
burn_in: ${if_simulated:20,0}
truth:
  initial:  # at rest but for one variable; on a ring it does not matter which
    _target_: torch_engsf.vectors.filled
    size: ${model.dynamics.dim}
    value: 8.0
    first: 8.008
  spin_up: 20.0

tuned:  # enkf stays the paper's, with no radius and no inflation
  letkf:
    20: {radius: 1.0, inflation: 1.05}
    100: {radius: 3.0, inflation: 1.0}
    400: {radius: 7.0, inflation: 1.0, block: 4}
  local_engsf:
    20: {radius: 1.0, inflation: 1.05}
    100: {radius: 3.0, inflation: 1.0}
    400: {radius: 7.0, inflation: 1.0, block: 4}
  iterated_engsf:
    100: {radius: 2.0, forecasts: 2}
