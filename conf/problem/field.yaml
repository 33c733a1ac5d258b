# A random field, read with noise at one cell in 37. Copy this file to state a problem of your own.
prior:
  _target_: torch_engsf.GaussianField
  mean: 0.0
  positions:
    _target_: torch_engsf.Positions.grid
    shape: [48, 48]
  variance: 1.0
  length: 10.0
  kernel: matern32
observation:
  _target_: torch_engsf.Observation
  operator:
    _target_: torch_engsf.vectors.every
    size: 2304
    step: 37
  noise: 0.04
positions: null
bounds: null
