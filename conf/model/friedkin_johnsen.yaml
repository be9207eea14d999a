# @package _global_
# Friedkin-Johnsen: DeGroot's averaging, in which each agent stays attached to its first opinion. eps plays no part.
# On graph=complete everyone is everyone's neighbour.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: 0.0
  potential:
    _target_: torchsdn.Quadratic
    center:
      _target_: torchsdn.cli.values.start
    weight: 1.0 # the attachment, in units of one neighbour
  dual:
    _target_: torchsdn.Fixed

tuning:
  bcd:
    self_weight: ${model.potential.weight}
  # The flows begin with every link at full weight, as it is in this model.
  saddle_flow:
    init: 1.0
  augmented:
    init: 1.0
