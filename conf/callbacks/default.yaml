# Add your own with +callbacks.NAME._target_=module.Class, and drop one with ~callbacks.NAME.
best:  # the weights that are calibrated
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  filename: best
  monitor: val_loss
  save_weights_only: true
  enable_version_counter: false
last:  # where a stopped run resumes
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  filename: last
  save_on_train_epoch_end: true
  enable_version_counter: false
early_stopping:
  _target_: zonoreach.training.EarlyStopping  # Lightning's, but quicker on a log that needs no network
  monitor: log_val_loss
  min_delta: 0.002  # of a logarithm, so a gain of 0.2%
  patience: ${trainer.patience}
  strict: false
learning_rate:
  _target_: pytorch_lightning.callbacks.LearningRateMonitor
  logging_interval: epoch
calibrate:
  _target_: zonoreach.training.Calibrate
coverage:
  _target_: zonoreach.training.Coverage
