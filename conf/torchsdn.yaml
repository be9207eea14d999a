# Every group and key, with its default. It leaves Hydra's own settings alone, so any application may include it.
# Later entries may override earlier ones: a model chooses its method, and an experiment its model.
defaults:
  - _self_
  - init: uniform
  - graph: complete
  - method: bcd
  - model: hk
  - launcher: null
  - experiment: null

n: 100 # agents; a start or a graph from a file brings its own number
d: 1 # coordinates of a state
runs: 1 # more makes an ensemble of independent runs
eps: 0.1 # the confidence bound; a list gives one for each run of an ensemble, or else for each agent
steps: 1000 # at most
tol: null # converged when a step moves nothing by more than this; null: by more than rounding
cluster_tol: null # the widest gap within a cluster; null: from how far the agents may still travel
stop_early: true # false: take all the steps, even through a state that rests or repeats
watch: [] # measures to save and draw for every step: mean, variance, diameter, or {_target_: your.function}
seed: 0 # the start, the bounds, the graph and each variant draw separate streams from it
reference: null # a table of states: a known minimiser, to measure the distance to

device: cpu
dtype: float64 # or float32
engine: auto
threads: null # null: all cores, or a job's share of them in a parallel sweep

noise:
  scale: 0.0 # the standard deviation, or the half-width of uniform noise
  distribution: normal # or uniform
drift: null # or a _target_ that gives a function of the state, which is added after each step
stubborn: # agents that never move
  fraction: null # drawn at random
  agents: null # or a list of row numbers from 0, or of ids where there are any
asynchronous:
  size: null # how many agents move in a step; null: all
  order: random # or cyclic

out: null # the run's folder; null: a new one under outputs/
resume: null # a run's folder, to carry on in
checkpoint_seconds: 30 # between checkpoints
record: 1 # keep every k-th state in trajectory.npz; 0: only the first and the last
record_bytes: 64e6 # beyond this size, fewer states are kept
animate: false # also write animation.gif
progress: null # a progress bar; null: on a terminal, after a second

# For a sweep as a whole.
named: false # true: name each job's folder by what varies, as in eps=0.1,seed=2; false: number them
gather: false # true: end with the table and the files of torchsdn gather
objective: lyapunov # what a job returns to a sweeper such as Optuna's, or a list: steps, clusters, rises, ...

# A model's or an experiment's own defaults for a method or for the start, such as tuning.bcd.lr.
# They apply whenever that method is used, and method.lr=... overrides them.
tuning: {}
