# The five-state plant of the paper. The paper gives no noise; this reproduces its Model+C column.
_target_: zonoreach.data.LinearPlant
A:
  - [-1, -4, 0, 0, 0]
  - [4, -1, 0, 0, 0]
  - [0, 0, -3, 1, 0]
  - [0, 0, -1, -3, 0]
  - [0, 0, 0, 0, -2]
B: [[1], [1], [1], [1], [1]]
C: ${sensor.matrix}
D: null
dt: 0.05  # A and B are in continuous time. null: they are discrete
process_noise: [[0.005], [0.005], [0.005], [0.005], [0.005]]  # one column a generator
measurement_noise: ${sensor.noise}

initial_set: {center: [1, 1, 1, 1, 1], radius: 0.1, generators: null}
input_set: {center: [10], radius: 0.25, generators: null}
variation:
  shift: 1.0
  scale: [0.5, 1.5]
  sensor: false  # true: each run has a sensor matrix of its own, with rows of the same lengths
  dynamics: 0.0  # each run has each entry of A - I and of B, after sampling, off by up to this share
