# @package _global_
# Hegselmann-Krause for a density of opinions: each agent of an even grid carries a mass, and moves to the centre of
# mass of those within eps. init.mass, a column of the start's file, takes the place of the bell curve.
defaults:
  - override /init: equidistant

model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Distance
    eps: ${eps}
  dual:
    _target_: torchsdn.Aligned
  mass:
    _target_: torchsdn.cli.values.bell_curve
    width: 0.3 # its standard deviation, as a share of the start's range

tuning:
  # The entropy needs positive states, and the grid begins at 0.
  mirror:
    mirror: euclidean
