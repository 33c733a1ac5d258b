format: 1
members: 20
batch: 1
seed: 0
cycles: 8
burn_in: 0
interval: 1.0
start: 1871.0
lag: 1
forecast: 2
variables: null
keep:
- mean
- std
device: auto
dtype: float64
compile: false
chunk: 1
resume: null
truth:
  initial: null
  spin_up: 0.0
  noise: true
data:
  path: nile.csv
  time: year
  values:
  - volume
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
  console: false
checkpoint:
  seconds: 20
chosen:
  model: linear
  filter: engsf
  experiment: nile
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.Linear
    transition: 1.0
    noise: 1469.1
    dt: 1.0
  observation:
    _target_: torch_engsf.Observation
    operator: null
    noise: 15099.0
  prior:
    _target_: torch_engsf.Gaussian
    mean:
    - 1100.0
    cov: 40000.0
filter:
  _target_: torch_engsf.EnGSF
  bandwidth: paper
  resampling: systematic
  kernel_draws: true
  inflation: 1.0
overrides:
- experiment=nile
- data.path=nile.csv
- forecast=2
- lag=1
- log.figures=false
- log.console=false
- members=20
- dtype=float64
import_from: []
