# DeGroot: each agent moves to the weighted mean of itself and its neighbours in the graph. eps plays no part.
# On graph=complete all agree after one step, so give it a graph.
_target_: torchsdn.Lagrangian
measurement:
  _target_: torchsdn.Distance
  eps: 0.0
dual:
  _target_: torchsdn.Fixed
