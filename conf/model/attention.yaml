# @package _global_
# Self-attention with Q = K = V = I: tokens on the unit sphere move to x + dt * softmax(beta x x^T) x, normalised.
# They gather in a few clusters, which merge ever more slowly as beta grows. eps plays no part.
defaults:
  - override /init: normal

model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: 0.0
  dual:
    _target_: torchsdn.Transfer.exponential
    beta: ${beta}
  space:
    _target_: torchsdn.Sphere

beta: 9.0 # the inverse temperature
dt: 0.5 # the time step
d: 3
steps: 100 # no weight is ever 0, so clusters keep creeping toward each other

tuning:
  bcd:
    lr:
      _target_: torchsdn.cli.values.share_of_mean
      dt: ${dt}
  # With init=uniform, all round the sphere.
  init:
    low: -1.0
  # The entropy needs positive states.
  mirror:
    mirror: euclidean
