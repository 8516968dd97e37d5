# Each output mixes two decoupled parts of the paper's plant.
matrix: [[0.6, 0, 0.8, 0, 0], [0, 0.8, 0, 0, 0.6]]
noise: 0.01  # the radius of the measurement noise, or one an output
