# @package _global_
query: measured

data:
  kind: log
  path: ???  # a file, a folder, a pattern, or a list of them
  inputs: ???  # columns by name or by number from 1; [] for none
  outputs: ???
  run: null  # a column that tells runs apart
  time: null  # null: a column plainly named as the time. none: no such column
  split: auto  # time or runs. auto: runs if data.run or many files give enough of them
  validation_share: 0.1  # what the three shares leave is for fitting
  calibration_share: 0.25
  test_share: 0.25
  assume_linear: false  # true: a plan between the logged input levels keeps its guarantee
  # How to read the file. null: detect it
  encoding: null
  delimiter: null
  decimal: null
  header: null
  sheet: null
  dayfirst: null
