# python -m torch_engsf.paper. Every key is described in docs/paper.md.
defaults:
  - _self_
  - override hydra/job_logging: stdout

example: all
quick: false
seed: 0
device: auto

# ${sized:FULL,QUICK}
example1:
  seeds: ${sized:16,8}
  members: ${sized:[100,200,500,1000,2000,5000],[200,500,1000]}
  datum: 0.0
  variances: [0.01, 0.1]  # of the likelihood: as its exponent has it, and as its constant has
example2:
  seeds: ${sized:100,16}
  members: 100
  reference_members: 10000
example3:
  seeds: ${sized:16,8}
  members: 200
  sir_members: 2000
  cycles: ${sized:200,40}
example4:
  seeds: 4
  members: ${sized:[20,50,100,200,400],[20,50,100]}
  cycles: ${sized:1000,100}

hydra:
  output_subdir: null
  job_logging:
    root:
      level: WARNING
  job:
    name: torch-engsf-paper
    chdir: false
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}_paper
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}_paper
    subdir: ${hydra.job.num}
  help:
    template: |
      Reproduce the figures and numbers of Monajemi and Kitanidis's paper.

      Usage: python -m torch_engsf.paper [KEY=VALUE ...]

        example=4                   one of 1 to 4, a list such as [1,2], or all
        quick=true                  fewer seeds, cycles and members
        seed=100 device=cuda        the first seed; auto, cpu, cuda, ...
        example4.seeds=16           each example has seeds and members
        example4.members=[100,1000]
        hydra.run.dir=FOLDER        an earlier folder is finished or redrawn from its numbers

      --cfg job --resolve prints every key's value.
