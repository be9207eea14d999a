# @package _global_
# The paper's first simulation: two camps form and diverge, while V never rises.
# The camps take about twenty steps to form. Some seeds need longer, and about one in seven freezes instead.
defaults:
  - override /model: antagonistic

n: 1000
steps: 25

tuning:
  init:
    low: -1.0
    high: 1.0
