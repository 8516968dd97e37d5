defaults:
  - _self_
  - data: simulated
  - plant: paper
  - sensor: cross_block
  - model: small
  - objective: auto
  - certificate: auto
  - calibration: per_step
  - logger: csv
  - trainer: cpu
  - callbacks: default
  - optimizer: adamw
  - scheduler: cosine
  - experiment: null

seed: 0
order: null  # rows of history, or auto. null: the plant's states, and auto for a log
horizon: 5  # steps predicted
delta: 0.05  # the miss rate to calibrate for
query: ensemble  # or measured, which logs always use
feedthrough: auto  # whether an input acts on the output of its own step
shape: box  # or zonotope: slanted sets, for outputs that move together
fleet: auto  # whether runs come from many plants. auto: if a model that adapts to each is clearly better
init_from: null  # a run folder, whose weights training starts from

module:  # the LightningModule: this class, or a subclass with its own keys
  _target_: zonoreach.training.SurrogateModule
methods: {}  # your own baselines, each as methods.NAME._target_=module.Class

envelope:
  bound: null  # on the residuals: a number, one an output, or [step][output]. null: estimate it
  margin: 1.5  # an estimate is this many times the least bound that the data allow
  lag: null  # rows of history used. null: the narrowest, or the order if a bound is given;
  # on a log without a bound, null builds the envelope around the kept model

algorithm1:
  bound: null  # on the one-step residual: a number, or one an output. null: estimate it
  generators: null  # with a bound: the residual set is diag(bound) times this matrix. null: a box
  margin: 1.5
  samples: 2000  # at most
  single_run: false  # take them from one long run
  constant: true  # fit a constant term
  reduction_order: 200

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S-%f}
    subdir: ${hydra.job.num}
  job:
    name: zonoreach
    chdir: false
  output_subdir: null  # a run writes config.yaml itself, once it knows that the folder is its own
  callbacks:
    sweep:
      _target_: zonoreach.cli.sweep.NoteFolder
  hydra_logging:
    loggers:
      alembic:  # which Optuna loads
        level: WARNING
  job_logging:
    root:
      handlers: [console]
      level: WARNING
    handlers:
      file:
        delay: true
