format: 1
members: 20
batch: 2
seed: 0
cycles: 3
burn_in: 0
interval: 0.2
start: 0.0
lag: 0
forecast: 0
variables:
- angle
- rate
keep:
- mean
- std
device: auto
dtype: float64
compile: false
chunk: 2
resume: null
truth:
  initial: null
  spin_up: 0.0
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
  every: 1
  tensorboard: true
  figures: false
  console: false
checkpoint:
  seconds: 20
chosen:
  model: pendulum
  filter: engsf
  experiment: null
model:
  _target_: pendulum.build
  length: 2.0
  damping: 0.2
  gusts: 0.05
  camera_sd: 0.1
filter:
  _target_: torch_engsf.EnGSF
  bandwidth: paper
  resampling: systematic
  kernel_draws: true
  inflation: 1.0
overrides:
- model=pendulum
- cycles=3
- batch=2
- log.figures=false
- log.console=false
- members=20
- dtype=float64
import_from: []
