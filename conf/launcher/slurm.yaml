# @package _global_
# A sweep as one SLURM job array. Needs the extra "slurm", and a folder that all nodes share.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    partition: null
    timeout_min: 60
    cpus_per_task: 1
    mem_gb: 4
    array_parallelism: 256 # jobs at a time
    max_num_timeout: 10 # how often a job that runs out of time is queued again, to resume from its checkpoint
