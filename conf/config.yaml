# Every key is described in docs/configuration.md. A model or an experiment may set any of them.
defaults:
  - _self_
  - model: lorenz95
  - filter: engsf
  - experiment: null
  - override hydra/job_logging: stdout

members: 100
batch: auto
seed: 0
cycles: ${if_simulated:100}
burn_in: 0
interval: auto
start: auto
lag: 0
forecast: ${if_simulated:0}
leads: 0
fit: null
variables: null
keep: [mean, std]

device: auto
dtype: float32
kernels: auto
compile: auto
chunk: auto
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
  every: auto
  tensorboard: true
  figures: true
  console: true

checkpoint:
  seconds: 20

tuned: null
experiment:
  model: null
  tuned: null

chosen:
  model: ${hydra:runtime.choices.model}
  filter: ${hydra:runtime.choices.filter}
  experiment: ${hydra:runtime.choices.experiment}

hydra:
  output_subdir: null  # Hydra would write it before we can see that the folder is another run's
  job_logging:
    root:
      level: WARNING
  job:
    name: torch-engsf
    chdir: false
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S}_${chosen.filter}
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
    subdir: ${hydra.job.num}
  help:
    template: |
      Filter a batch of simulated truths, or your own measurements.

      Usage: python -m torch_engsf.run [KEY=VALUE ...]    (or: torch-engsf ...)

        model=lorenz95 filter=engsf                   the paper's Example 4
        experiment=lorenz96_hard filter=local_engsf members=40 batch=16
        experiment=nile forecast=10                   measurements from a file
        --config-dir . model=mine data.path=my.csv    your own ./model/mine.yaml
        --multirun filter=enkf,letkf members=20,40    a sweep
        resume=runs/FOLDER [cycles=MORE]              finish or extend a run
        resume=runs/FOLDER forecast=10                take in a file's new or revised rows, and forecast

      Compare finished runs with: python -m torch_engsf.compare FOLDER...

      Choices (a problem is for python -m torch_engsf.inverse):
      $APP_CONFIG_GROUPS
      Keys:
        members           the ensemble's size
        batch, seed       independent runs; run b has the seed seed + b
        cycles, burn_in   analyses, and how many of the first are not scored
        interval          model time between simulated observations
        model.*           such as model.dynamics.dim=400 or model.observation.noise=0.5
        filter.*          such as filter.radius=auto or filter.inflation=1.05
        truth.noise       false simulates the truth without model noise
        +truth.dynamics.* where the truth's differ from the model's, such as forcing=8
        data.path         a file of measurements, such as CSV, xlsx, Parquet, NPZ or NetCDF
        data.*            how to read it: time, values, series, component, sd, time_unit, ...
        data.inputs       its columns that drive the model, such as [rain]
        variables         names for the state's variables, such as [level,trend]
        start             when the prior holds: a number, or a date if the file has dates
        forecast, lag     cycles to predict past the data; cycles to smooth over, or all
        leads             also predict this many cycles ahead from each time, and score that
        fit               keys to find by maximum likelihood first, such as [model.dynamics.noise]
        keep              the series in results.npz, such as [mean,std,truth,rmse]
        device, dtype     auto, cpu, cuda, ...; float32 or float64
        kernels, compile  the C++ kernels; torch.compile: auto, true or false
        chunk             the most runs computed at once
        log.*             tensorboard, figures, console: true or false
        hydra.run.dir     the run's folder; a new one under runs/ by default

      --cfg job --resolve prints every key's value, and --hydra-help Hydra's own flags.
      Watch runs with: tensorboard --logdir runs
