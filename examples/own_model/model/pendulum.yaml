# @package _global_
model:
  _target_: pendulum.build  # the function build in pendulum.py, called with the keys below
  length: 2.0
  damping: 0.2
  gusts: 0.05
  camera_sd: 0.1

variables: [angle, rate]
interval: 0.2
