# @package _global_
# The paper's third simulation, with bounds uniform on [0, 10]: V falls overall, but rises on some steps.
defaults:
  - override /model: heterogeneous_hk

n: 1000
eps: 10.0
steps: 300
seed: 1 # a start that shows the rises; from about one in three, seed 0 among them, V happens never to rise

tuning:
  init:
    low: 0.0
    high: 100.0
