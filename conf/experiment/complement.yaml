# @package _global_
# The paper's second simulation: agents close every gap wider than 20, and the Lyapunov value reaches 0.
defaults:
  - override /model: complement_hk

n: 1000
eps: 20.0
steps: 120

tuning:
  init:
    low: 0.0
    high: 100.0
  # Its steps have length lr at most, and these agents have far to go.
  subgradient:
    lr: 100.0
