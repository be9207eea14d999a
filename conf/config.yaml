# The command's primary config: the groups and keys of torchsdn.yaml, and how the command uses Hydra.
defaults:
  - _self_
  - torchsdn
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null # a run writes its own .hydra/, once it knows that the folder holds no other run
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  job:
    chdir: false
    config:
      override_dirname:
        exclude_keys: [out, launcher, named, gather, objective]
  help:
    app_name: torchsdn
