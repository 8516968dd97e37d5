seed: 0
order: 2
horizon: 2
delta: 0.05
query: measured
feedthrough: auto
envelope: {bound: null, margin: 1.5, lag: null}
algorithm1: {bound: null, margin: 1.5, samples: 2000, single_run: false, constant: true,
  reduction_order: 200}
data:
  kind: log
  path: rig.csv
  inputs: [Q1, Q2]
  outputs: [T1, T2]
  run: null
  time: null
  split: auto
  validation_share: 0.1
  calibration_share: 0.25
  test_share: 0.25
  encoding: null
  delimiter: null
  decimal: null
  header: null
  sheet: null
  dayfirst: null
model: {width: 8, heads: 2, layers: 1, hidden: 16}
objective: {kind: outcomes, generators: null, input_tokens: true, feedback: raw}
certificate: {kind: history}
calibration: {mode: per_step, score: scale, confidence: 0.95}
logger: {kind: csv}
trainer: {accelerator: cpu, devices: 1, threads: 1, max_epochs: 4, patience: 15, epoch_samples: 256,
  batch_size: 128, learning_rate: 0.005, weight_decay: 0.01}
