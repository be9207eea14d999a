# A grid, filled row by row, in which each agent has up to four neighbours.
_target_: torchsdn.cli.networks.lattice
width: null # null: as near to a square as n allows; 1: a chain
periodic: false # true: join opposite sides, which needs full rows
