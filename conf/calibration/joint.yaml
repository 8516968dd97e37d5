# Coverage of 1 - delta over all steps at once.
defaults:
  - per_step
  - _self_

mode: joint
