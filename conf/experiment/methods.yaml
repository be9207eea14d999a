# @package _global_
# The four methods from one start, side by side, for any model=. It prints a table and writes comparison.png.
# Any other key applies to all four, ++tuning.subgradient.lr=10 to one, and method=bcd,adam chooses others.
named: true
gather: true

tuning:
  mirror:
    otherwise: # unless the model chooses: the entropy, or euclidean if a state is not positive
      _target_: torchsdn.cli.values.mirror_map

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: bcd,mirror,subgradient,quasi_newton
