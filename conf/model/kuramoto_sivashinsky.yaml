# @package _global_
# A chaotic front on a ring of length 32π, with every point observed.
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.KuramotoSivashinsky
    dim: 128
    period: 100.53096491487338
    dt: 0.5
    noise: 0.0
  observation:
    _target_: torch_engsf.Observation
    operator: null
    noise: 1.0
  prior:
    _target_: torch_engsf.Gaussian
    mean:
      _target_: torch_engsf.testbeds.kuramoto_sivashinsky_start
      dim: ${model.dynamics.dim}
      period: ${model.dynamics.period}
    cov: 0.001

interval: 1.0
