format: 1
members: 5
batch: 2
seed: 0
cycles: 4
burn_in: 1
interval: 0.4
start: 0.0
lag: 1
forecast: 0
variables: null
keep:
- mean
- std
device: cpu
dtype: float32
compile: false
chunk: 2
resume: null
truth:
  initial: null
  spin_up: 0.1
  noise: true
data:
  path: null
  time: null
  values: null
  series: null
  sd: null
  time_unit: null
  date_format: null
  day_first: null
  decimal: null
  separator: null
  encoding: null
  header: null
  fill_value: null
  duplicates: null
  sheet: null
  max_megabytes: 100
log:
  every: 2
  tensorboard: true
  figures: false
  console: true
checkpoint:
  seconds: 20
chosen:
  model: lorenz95
  filter: local_engsf
  experiment: lorenz96_hard
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.Lorenz95
    dim: 4
    forcing: 8.0
    dt: 0.05
    noise: 0.0
  observation:
    _target_: torch_engsf.Observation
    operator:
      _target_: torch_engsf._experiment.vectors.every
      size: 4
      step: 2
    noise: 0.5
  prior:
    _target_: torch_engsf.Gaussian
    mean:
      _target_: torch_engsf._experiment.vectors.filled
      size: 4
      value: 0.0
      first: 1.0
    cov: 0.1
filter:
  _target_: torch_engsf.LocalEnGSF
  radius: 3.0
  bandwidth: 0.4
  inflation: 1.0
  block: null
overrides:
- model.dynamics.dim=4
- members=5
- batch=2
- cycles=4
- burn_in=1
- lag=1
- truth.spin_up=0.1
- log.figures=false
- log.every=2
- experiment=lorenz96_hard
- filter=local_engsf
- device=cpu
import_from: []
