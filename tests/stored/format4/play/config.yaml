seed: 0
order: 2
horizon: 2
delta: 0.05
query: measured
feedthrough: auto
shape: box
envelope: {bound: null, margin: 1.5, lag: null}
algorithm1: {bound: null, generators: null, margin: 1.5, samples: 2000, single_run: false,
  constant: true, reduction_order: 200}
data:
  kind: log
  path: play.csv
  inputs: [u]
  outputs: [y]
  disturbances: null
  run: null
  time: null
  period: null
  gap: null
  fill: null
  missing: null
  loop: auto
  angles: null
  split: auto
  since_change: true
  test_share: 0.25
  validation_share: null
  calibration_share: null
  assume_linear: false
  encoding: null
  delimiter: null
  decimal: null
  header: null
  sheet: null
  dayfirst: null
  row_labels: null
  tag: null
  value: null
model: {_target_: null}
objective: {kind: outcomes, generators: null, input_tokens: true, feedback: raw, fallback: false}
certificate: {kind: history}
calibration: {mode: per_step, score: scale, confidence: 0.95}
logger: {kind: csv}
trainer: {accelerator: cpu, devices: 1, num_nodes: 1, threads: null, max_epochs: 80,
  patience: 15, epoch_samples: 8192, batch_size: 128, learning_rate: 0.005, weight_decay: 0.01,
  precision: 32-true, gradient_clip_val: 1.0, accumulate_grad_batches: 1, limit_train_batches: null,
  log_every_n_steps: 1}
callbacks:
  best: {_target_: pytorch_lightning.callbacks.ModelCheckpoint, filename: best, monitor: val_loss,
    save_weights_only: true, enable_version_counter: false}
  last: {_target_: pytorch_lightning.callbacks.ModelCheckpoint, filename: last, save_on_train_epoch_end: true,
    enable_version_counter: false}
  early_stopping: {_target_: zonoreach.training.EarlyStopping, monitor: log_val_loss,
    min_delta: 0.002, patience: 15, strict: false}
  learning_rate: {_target_: pytorch_lightning.callbacks.LearningRateMonitor, logging_interval: epoch}
  calibrate: {_target_: zonoreach.training.Calibrate}
  coverage: {_target_: zonoreach.training.Coverage}
optimizer:
  _target_: torch.optim.AdamW
  lr: 0.005
  weight_decay: 0.01
  betas: [0.9, 0.99]
  fused: true
scheduler: {_target_: zonoreach.training.warm_cosine, warm_up: 0.03, interval: step}
