# @package _global_
# A family of processes: each run is of another plant, whose parameters are drawn from these ranges.
query: measured
order: 64
horizon: 10

data:
  input_draw: steps
  fresh: true

plant:
  _target_: zonoreach.data.ProcessFamily
  gain: [0.5, 2.0]
  lag: [3.0, 20.0]  # a time constant, in rows
  second_lag: [0.0, 0.5]  # as a share of the first
  dead_time: [0, 4]  # rows
  exponent: [0.6, 1.7]  # of the input's curve
  offset: [-0.5, 0.5]
  load_noise: [0.002, 0.02]  # a standard deviation, like the next
  sensor_noise: [0.002, 0.02]

  initial_set: {center: [0.525], radius: 0.475, generators: null}  # the input that it rests at
  input_set: {center: [0.525], radius: 0.475, generators: null}
  variation: {shift: 0.0, scale: [1.0, 1.0]}
