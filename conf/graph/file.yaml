# @package _global_
# An edge list, an adjacency matrix, GML, GraphML, GEXF, Pajek or Matrix Market; see docs/files.md.
# Nodes match init.id where it is given.
graph:
  _target_: torchsdn.cli.networks.file
  path: null # null: init.path, where that is a graph whose nodes hold the states
  directed: null # true: in the row "a b", only a listens to b; null: as the file says, or else false
  symmetrize: null # true: make every edge undirected, whatever the format
  numbering: null # nodes are row numbers from_0 or from_1, or names; null: as the file shows
  columns: null # the two columns with an edge's ends
  weight: null # the column or attribute with the weights; false: none
  matrix: null # whether a table is an adjacency matrix; null: as it looks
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
