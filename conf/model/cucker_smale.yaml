# @package _global_
# Cucker-Smale flocking. A state is a position and then a velocity, so d=4 is a flock in the plane. Each velocity is
# pulled toward every other one with the weight coupling / n * (1 + distance^2)^-beta. Then the positions advance.
# eps plays no part, and no theorem applies: V measures how far apart the positions are, and rises as the flock spreads.
defaults:
  - override /method: mirror

model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Averaging
    g:
      _target_: torchsdn.cli.known.squared_separation
    coordinates:
      _target_: torchsdn.cli.known.velocities
  dual:
    _target_: torchsdn.cli.known.power_law
    beta: ${beta}

drift:
  _target_: torchsdn.cli.known.flight
  dt: ${dt}

beta: 0.4 # below 0.5, the velocities align from any start
coupling: 1.0
dt: 0.05 # the time step
d: 4
steps: 200

tuning:
  init:
    low: -0.5
  # Euler's method.
  mirror:
    mirror: euclidean
    line_search: false
    lr:
      _target_: torchsdn.cli.values.coupled_step
      dt: ${dt}
      coupling: ${coupling}
