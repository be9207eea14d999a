# @package _global_
# Hegselmann-Krause with weights that fade around eps: sigmoid(-beta * (distance^2 - eps^2) / 2).
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Transfer.logistic
    beta: 1000.0 # the weights fade over a distance of about 1 / (beta * eps)

steps: 200 # no weight is ever 0, so clusters keep creeping toward each other
