# Coverage of 1 - delta at each step for this very calibration set, with calibration.confidence.
defaults:
  - per_step
  - _self_

mode: pac
