# Each output averages two states.
matrix: [[0.5, 0.5, 0, 0, 0], [0, 0, 0.3, 0, 0.7]]
noise: 0.01  # the radius of the measurement noise, or one an output
