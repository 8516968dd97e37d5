# Any linear plant. Give sensor.matrix with one column a state, or use sensor=random.
_target_: zonoreach.data.LinearPlant
A: ???
B: null  # null: no inputs
C: ${sensor.matrix}
D: null
dt: null  # a sampling time, if A and B are in continuous time
process_noise: null  # one column a generator
measurement_noise: ${sensor.noise}

initial_set: {center: '???', radius: 0.1, generators: null}
input_set: {center: [], radius: 1.0, generators: null}
variation:
  shift: 1.0
  scale: [0.5, 1.5]
  sensor: false  # true: each run has a sensor matrix of its own, with rows of the same lengths
  dynamics: 0.0  # each run has each entry of A - I and of B, after sampling, off by up to this share
