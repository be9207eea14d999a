# @package _global_
# Lazy Hegselmann-Krause: each agent moves half of the way to its neighbours' mean.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Aligned

tuning:
  bcd:
    lr: 0.5
  quasi_newton:
    lr: 0.5
