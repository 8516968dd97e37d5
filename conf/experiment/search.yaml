# @package _global_
# An Optuna search for the narrowest tubes on validation data, at the target coverage.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    study_name: zonoreach
    n_trials: 30
    n_jobs: 2  # trials proposed at once; a parallel launcher runs them side by side
    sampler:
      seed: 0  # the same trials again, so a stopped search resumes
      n_startup_trials: 8
    params:
      trainer.learning_rate: tag(log, interval(0.0003, 0.02))
      trainer.weight_decay: tag(log, interval(0.0001, 0.3))
      trainer.batch_size: choice(64, 128, 256)
      model.width: choice(32, 64, 128)
      model.layers: range(1, 3)
