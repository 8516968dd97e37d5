# Random rows of length one. The run's config.yaml records the matrix.
matrix: null
noise: 0.01  # the radius of the measurement noise, or one an output
outputs: 2
seed: 0
