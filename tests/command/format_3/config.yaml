format: 3
members: 6
batch: 2
seed: 0
cycles: 4
burn_in: 20
interval: 0.05
start: 0.0
lag: 0
forecast: 0
leads: 0
fit: null
variables: null
keep:
- mean
- std
device: auto
dtype: float64
kernels: false
compile: false
chunk: 2
resume: null
truth:
  initial:
    _target_: torch_engsf.vectors.filled
    size: 4
    value: 8.0
    first: 8.008
  spin_up: 20.0
  noise: true
data:
  path: null
  time: null
  values: null
  series: null
  sd: null
  inputs: null
  component: null
  time_unit: null
  date_format: null
  day_first: null
  decimal: null
  separator: null
  encoding: null
  header: null
  fill_value: null
  missing_sd: null
  missing_input: null
  duplicates: null
  sheet: null
  max_megabytes: 100
log:
  every: 1
  tensorboard: false
  figures: false
  console: true
checkpoint:
  seconds: 20
chosen:
  model: lorenz95
  filter: local_engsf
  experiment: null
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.Lorenz95
    dim: 4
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
      size: 4
      value: 2.0
    cov: 2.0
filter:
  _target_: torch_engsf.LocalEnGSF
  radius: 2
  bandwidth: adaptive
  inflation: 1.05
  block: null
  square_root: false
overrides:
- model.dynamics.dim=4
- filter=local_engsf
- filter.radius=2
- members=6
- batch=2
- cycles=4
- kernels=false
- dtype=float64
- log.figures=false
- log.tensorboard=false
import_from: []
automatic:
- log.every
