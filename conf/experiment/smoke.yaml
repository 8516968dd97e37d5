# @package _global_
# Every stage in seconds. It shows that things run, not how well.
defaults:
  - override /model: tiny

trainer:
  max_epochs: 3
  epoch_samples: 512

# A log ignores these.
data:
  training_queries: 200
  context_runs: 100
  fit_runs: 300
  calibration_runs: 300
  test_runs: 1000
  unseen_experiments: 5
