# @package _global_
# Hegselmann-Krause on the logarithms of positive states: each agent moves to the geometric mean of those within a
# factor exp(eps) of it.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Aligned
  transform: log

eps: 0.3

tuning:
  # The entropy needs positive numbers, and the logarithms may be negative.
  mirror:
    mirror: euclidean
