# @package _global_
# The paper's third simulation, with bounds uniform on [0, 50].
defaults:
  - override /model: heterogeneous_hk

n: 1000
eps: 50.0
steps: 300

tuning:
  init:
    low: 0.0
    high: 100.0
