# @package _global_
# Kuramoto's oscillators: each phase turns at its own frequency, and by coupling / n * sin(xj - xi) toward each other
# one, or toward its neighbours in a graph. Without a graph they begin to lock at a coupling of 1.6 * drift.std.
# eps plays no part, and no theorem applies.
defaults:
  - override /method: mirror

model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.cli.known.cosine
  dual:
    _target_: torchsdn.Fixed
  space:
    _target_: torchsdn.Torus
    period: 6.283185307179586

drift:
  _target_: torchsdn.cli.known.rotation
  dt: ${dt}
  mean: 0.0 # of the frequencies
  std: 0.5

coupling: 2.0
dt: 0.05 # the time step
steps: 300

tuning:
  init:
    high: ${model.space.period}
  # Euler's method.
  mirror:
    mirror: euclidean
    line_search: false
    lr:
      _target_: torchsdn.cli.values.coupled_step
      dt: ${dt}
      coupling: ${coupling}
