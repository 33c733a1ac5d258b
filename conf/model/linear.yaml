# @package _global_
# A damped rotation of which one coordinate is observed. filter=kalman is exact on it.
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.Linear
    transition: [[0.9, 0.3], [-0.3, 0.9]]
    noise: 0.1
    dt: 1.0
  observation:
    _target_: torch_engsf.Observation
    operator: [0]
    noise: 0.25
  prior:
    _target_: torch_engsf.Gaussian
    mean: [0.0, 0.0]
    cov: 1.0

cycles: ${if_simulated:200}
