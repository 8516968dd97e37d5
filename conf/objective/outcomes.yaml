# Learn from realised outputs: set size plus a miss penalty.
defaults:
  - auto
  - _self_

kind: outcomes
