# A small world: a ring, some of whose edges have one end moved to a random agent. A repeat counts once.
_target_: torchsdn.cli.networks.watts_strogatz
k: 6 # neighbours on the ring, half of them on each side
p: 0.1 # the probability of moving an edge
