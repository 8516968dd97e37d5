# Weights that fall, and rise, along the state.
matrix: [[0.4, 0.3, 0.2, 0.1, 0], [0, 0.1, 0.2, 0.3, 0.4]]
noise: 0.01  # the radius of the measurement noise, or one an output
