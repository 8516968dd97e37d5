defaults:
  - cpu
  - _self_

accelerator: auto  # GPUs if there are any, otherwise CPU processes
devices: 2
