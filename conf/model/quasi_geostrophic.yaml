# @package _global_
# The ocean of Sakov and Oke (2008), seen along a satellite's track.
model:
  _target_: torch_engsf.StateSpaceModel
  dynamics:
    _target_: torch_engsf.QuasiGeostrophic
    size: 129
    friction: 2.0e-12
    dt: 1.25
    noise: 0.0
  observation:
    _target_: torch_engsf.Observation
    operator:
      _target_: torch_engsf.testbeds.SatelliteTrack
      size: ${model.dynamics.size}
      sensors: 300
    noise: 4.0
  prior:  # computed once, and kept in the user's cache folder
    _target_: torch_engsf.testbeds.ocean_snapshots
    size: ${model.dynamics.size}
    friction: 2.0e-12
    count: 400
    spin_up: 3500.0
    spacing: 50.0

members: 25
batch: 1
interval: 5.0
