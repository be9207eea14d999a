# Each pair is an edge with the same probability.
_target_: torchsdn.cli.networks.erdos_renyi
degree: 10 # the expected number of neighbours
p: null # or the probability itself
