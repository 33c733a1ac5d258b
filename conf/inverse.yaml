# python -m torch_engsf.inverse. Every key is described in docs/inversion.md.
defaults:
  - _self_
  - problem: field
  - override hydra/job_logging: stdout

members: 400
passes: 4
radius: null
block: auto
batch: null
seed: 0

device: auto
dtype: float32
figure: true
resume: null

data:  # any other option of read_observations may be added, as in +data.fill_value=-999
  path: null
  time: null
  values: null
  series: null
  sd: null

hydra:
  output_subdir: null
  job_logging:
    root:
      level: WARNING
  job:
    name: torch-engsf-inverse
    chdir: false
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}_inverse
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}_inverse
    subdir: ${hydra.job.num}
  help:
    template: |
      Estimate unknowns that do not change, from simulated data or your own.

      Usage: python -m torch_engsf.inverse [KEY=VALUE ...]

        --config-dir . problem=mine   your own ./problem/mine.yaml, with a prior and an observation
        data.path=heads.csv           your data, read row by row; without it a truth is made up
        members=200 passes=8          the ensemble's size, and how often each member is simulated
        radius=150 block=50           localisation
        batch=8 seed=100              independent runs; run b has the seed seed + b
        device=cuda dtype=float64     auto, cpu, cuda, ...; float32 or float64
        resume=runs/FOLDER            carry on after the last pass that was finished

      --cfg job --resolve prints every key's value.
