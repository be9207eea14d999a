# @package _global_
# A table with a row for each agent, such as CSV, xlsx or Stata. Columns go by name, or by number from 0.
# Or a graph whose nodes have attributes, such as GML; graph=file then takes its edges. See docs/files.md.
init:
  _target_: torchsdn.cli.starts.file
  path: ???
  columns: null # the states, such as [x,y]; null: all that are left
  id: null # the agents' ids, for final.csv and for a graph's nodes
  bounds: null # each agent's own bound, for heterogeneous_hk
  mass: null # how many times each agent counts, such as a survey's weights
  levels: null # for answers in words, the scale from lowest to highest, such as [Disagree,Neutral,Agree]
  drop_missing: false # leave out the rows that lack a number, and say how many
  # These are worked out from the file. Where it is ambiguous, the error names the one to set.
  encoding: null
  delimiter: null
  decimal: null
  header: null
  sheet: null
  comment: null

n: null
d: null
