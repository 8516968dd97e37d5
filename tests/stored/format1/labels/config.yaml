seed: 0
order: 2
horizon: 2
delta: 0.05
query: ensemble
feedthrough: auto
envelope: {bound: null, margin: 1.5, lag: null}
algorithm1: {bound: null, margin: 1.5, samples: 2000, single_run: false, constant: true,
  reduction_order: 200}
data: {kind: simulated, training_queries: 60, context_runs: 100, fit_runs: 100, calibration_runs: 100,
  test_runs: 100, unseen_experiments: 0, calibrate_on: nominal, retain: false}
plant:
  _target_: zonoreach.data.LinearPlant
  A:
  - [-1, -4, 0, 0, 0]
  - [4, -1, 0, 0, 0]
  - [0, 0, -3, 1, 0]
  - [0, 0, -1, -3, 0]
  - [0, 0, 0, 0, -2]
  B:
  - [1]
  - [1]
  - [1]
  - [1]
  - [1]
  C:
  - [0.6, 0, 0.8, 0, 0]
  - [0, 0.8, 0, 0, 0.6]
  D: null
  dt: 0.05
  process_noise:
  - [0.005]
  - [0.005]
  - [0.005]
  - [0.005]
  - [0.005]
  measurement_noise: 0.01
  initial_set:
    center: [1, 1, 1, 1, 1]
    radius: 0.1
    generators: null
  input_set:
    center: [10]
    radius: 0.25
    generators: null
  variation:
    shift: 1.0
    scale: [0.5, 1.5]
sensor:
  matrix:
  - [0.6, 0, 0.8, 0, 0]
  - [0, 0.8, 0, 0, 0.6]
  noise: 0.01
model: {width: 8, heads: 2, layers: 1, hidden: 16}
objective: {kind: labels, generators: null, input_tokens: true, feedback: raw}
certificate: {kind: history}
calibration: {mode: joint, score: scale, confidence: 0.95}
logger: {kind: csv}
trainer: {accelerator: cpu, devices: 1, threads: 1, max_epochs: 3, patience: 15, epoch_samples: 512,
  batch_size: 128, learning_rate: 0.005, weight_decay: 0.01}
