# The paper's plant behind a sensor that clips, driven widely enough to pass in and out of the limit.
_target_: zonoreach.data.SaturatingPlant
limit: 1.0
linear:
  _target_: zonoreach.data.LinearPlant
  A:
    - [-1, -4, 0, 0, 0]
    - [4, -1, 0, 0, 0]
    - [0, 0, -3, 1, 0]
    - [0, 0, -1, -3, 0]
    - [0, 0, 0, 0, -2]
  B: [[1], [1], [1], [1], [1]]
  C: ${sensor.matrix}
  dt: 0.05
  process_noise: [[0.005], [0.005], [0.005], [0.005], [0.005]]
  measurement_noise: ${sensor.noise}

initial_set: {center: [0, 0, 0, 0, 0], radius: 1.0, generators: null}
input_set: {center: [0], radius: 10.0, generators: null}
variation: {shift: 0.25, scale: [0.75, 1.25]}
