seed: 0
order: 2
horizon: 2
delta: 0.05
query: measured
feedthrough: auto
envelope: {bound: null, margin: 1.5, lag: null}
algorithm1: {bound: null, margin: 1.5, samples: 2000, single_run: false, constant: true,
  reduction_order: 200}
data: {kind: simulated, training_queries: 2000, context_runs: 100, fit_runs: 100,
  calibration_runs: 100, test_runs: 100, unseen_experiments: 0, calibrate_on: nominal,
  retain: false}
plant:
  _target_: zonoreach.data.DuffingPlant
  damping: 0.3
  stiffness: 1.0
  cubic: 1.0
  dt: 0.2
  process_noise: 0.02
  measurement_noise: 0.005
  initial_set:
    center: [0, 0]
    radius: 1.5
    generators: null
  input_set:
    center: [0]
    radius: 2.0
    generators: null
  variation:
    shift: 0.25
    scale: [0.75, 1.25]
sensor:
  matrix:
  - [0.6, 0, 0.8, 0, 0]
  - [0, 0.8, 0, 0, 0.6]
  noise: 0.01
model: {width: 8, heads: 2, layers: 1, hidden: 16}
objective: {kind: outcomes, generators: null, input_tokens: true, feedback: raw}
certificate: {kind: history}
calibration: {mode: pac, score: scale, confidence: 0.95}
logger: {kind: csv}
trainer: {accelerator: cpu, devices: 1, threads: 1, max_epochs: 30, patience: 15,
  epoch_samples: 2000, batch_size: 128, learning_rate: 0.005, weight_decay: 0.01}
