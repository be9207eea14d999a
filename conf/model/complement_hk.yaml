# @package _global_
# The complement of Hegselmann-Krause: each agent listens to those farther away than eps, until none is.
defaults:
  - override /method: quasi_newton

model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Conflicting
