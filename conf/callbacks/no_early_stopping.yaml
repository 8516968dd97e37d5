defaults:
  - default
  - _self_

early_stopping: null
