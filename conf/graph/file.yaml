# @package _global_
# An edge list (text, xlsx or npy), GML, GraphML or Matrix Market. Nodes match init.id, or else row numbers from 0.
graph:
  _target_: torchsdn.cli.networks.file
  path: ???
  directed: false # true: in the row "a b", only a listens to b
  columns: null # the two columns with an edge's ends
  weight: null # the column or attribute with the weights; false: none
  diagonal: null # true: keep a matrix's diagonal as the agents' self-weights
  drop_unknown: false # leave out the edges of nodes that are not agents, and say how many
  drop_missing: false # likewise the rows that lack an end or a weight
  # These are worked out from the file. Where it is ambiguous, the error names the one to set.
  encoding: null
  delimiter: null
  decimal: null
  header: null
  sheet: null
  comment: null

n: null # the start's rows, or else the graph's nodes
