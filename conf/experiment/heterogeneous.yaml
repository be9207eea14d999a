# @package _global_
# The paper's third simulation, with bounds uniform on [0, 10]: V falls overall, but from most starts it rises
# on some steps. From about one in four it never does, and the default seed gives one of those: compare seed=1.
defaults:
  - override /model: heterogeneous_hk

n: 1000
eps: 10.0
steps: 300

tuning:
  init:
    low: 0.0
    high: 100.0
