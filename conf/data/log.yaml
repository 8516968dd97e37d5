# @package _global_
query: measured

data:
  kind: log
  path: ???  # a file, a folder, a pattern, or a list of them
  inputs: ???  # columns by name or by number from 1; [] for none
  outputs: ???
  disturbances: null  # those of the inputs that nobody chooses, such as [outdoor]
  run: null  # a column that tells runs apart. none: the rows are one series
  unit: null  # a column that names the plant, if a plant has several runs
  time: null  # null: detect it. none: no such column
  period: null  # resample to this step: in the time column's unit, or like 15min
  gap: null  # with period, the longest silence that is no gap. null: judge by the usual steps
  fill: null  # hold: an empty cell has the value above it
  missing: null  # words and numbers that stand for a failed reading
  loop: auto  # open or closed: whether a controller or an operator reacted to the outputs
  angles: null  # outputs that wrap, such as [heading]
  split: auto  # blocks, time or runs. auto: runs if there are enough of them, otherwise blocks
  since_change: true  # with blocks: if the plant has changed, use only the rows since
  test_share: 0.25
  # For time and runs; giving one makes auto pick time over blocks. The rest is for fitting
  validation_share: null  # null: 0.1
  calibration_share: null  # null: 0.25
  assume_linear: false  # true: a plan between the logged input levels keeps its guarantee
  # How to read the file. null: detect it
  encoding: null
  delimiter: null
  decimal: null
  header: null
  sheet: null
  dayfirst: null
  row_labels: null
  tag: null
  value: null
