# @package _global_
# Hegselmann-Krause on a circle, which has no extremes; with d=2, on a torus. Add noise.scale=0.01 for the noisy model,
# whose clusters wander and merge.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Aligned
  space:
    _target_: torchsdn.Torus
    period: 1.0

tuning:
  # The entropy's step depends on where the circle is cut.
  mirror:
    mirror: euclidean
