# @package _global_
# Agents are linked while <xi, xj> <= threshold, and push each other apart. They drift into two camps, whose states
# then nearly double at each step while V keeps falling. About one start in seven freezes instead of diverging.
model:
  _target_: torchsdn.Lagrangian
  measurement:
    _target_: torchsdn.Product
    threshold: 1.0
  potential:
    _target_: torchsdn.Quadratic
  dual:
    _target_: torchsdn.Aligned

steps: 25 # the states overflow after some hundreds

tuning:
  # From [0, 1] every pair is linked, and the first step is the last.
  init:
    low: -1.0
  # The entropy needs positive states.
  mirror:
    mirror: euclidean
  # g has no curvature to damp the step with.
  quasi_newton:
    line_search: true
