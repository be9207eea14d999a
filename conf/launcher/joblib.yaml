# @package _global_
# A sweep's jobs side by side on this machine. Needs the extra "joblib".
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1 # one worker for each core
    batch_size: 1
