# @package _global_
# Every setting that the paper states. In full it trains for many hours on a CPU.
defaults:
  - override /data: simulated
  - override /plant: paper
  - override /model: paper
  - override /objective: labels
  - override /certificate: history
  - override /calibration: per_step

order: 5
horizon: 5
delta: 0.05
query: ensemble
feedthrough: false

data:
  training_queries: 2000  # five labels each: 10,000 samples
  context_runs: 500
  calibration_runs: 200  # for each step, since inflated sets are fed back
  test_runs: 1000
  retain: true

algorithm1:
  bound: 0.006  # the data contradict it, and the report says so
  generators: [[1]]  # one generator, as printed: the labels are then thin. null: a box
  samples: 50
  single_run: true
  constant: false
  reduction_order: 200

objective:
  generators: 8
  input_tokens: false
  feedback: inflated

calibration:
  score: inflation

trainer:
  max_epochs: 1500
  patience: 150
  epoch_samples: 10000
  learning_rate: 0.0003
