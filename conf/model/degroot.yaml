# @package _global_
# DeGroot: each agent moves to the weighted mean of itself and its neighbours in the graph. eps plays no part.
# On graph=complete all agree after one step, so give it a graph.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: 0.0
  dual:
    _target_: torchsdn.Fixed

tuning:
  # The flows begin with every link at full weight, as it is in this model.
  saddle_flow:
    init: 1.0
  augmented:
    init: 1.0
