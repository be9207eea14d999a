# @package _global_
# A rehearsal of launcher=slurm, with all jobs at once as processes on this machine. Needs the extra "slurm".
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 60
