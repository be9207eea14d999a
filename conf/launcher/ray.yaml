# @package _global_
# A sweep's jobs as Ray tasks. Needs the extra "ray", and on a cluster a folder that all nodes share.
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      init:
        address: null # null: RAY_ADDRESS or a running Ray, or else a new one on this machine
        include_dashboard: false
        object_store_memory: null # the launcher would set one, which a running Ray refuses
      remote:
        num_cpus: 1 # for each job
