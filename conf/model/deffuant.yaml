# @package _global_
# Deffuant-Weisbuch: random pairs meet, and if they are within eps, each closes the share method.lr of their gap.
# With a graph, the ends of a random edge meet. From [0, 1], about 1 / (2 eps) large clusters form.
defaults:
  - override /method: gossip

model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Aligned

eps: 0.2
