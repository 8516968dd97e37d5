# Your own simulator: a class with simulate(initial, inputs, rng). Add its arguments as +plant.NAME=.
_target_: ???

initial_set: {center: '???', radius: 0.1, generators: null}
input_set: {center: [], radius: 1.0, generators: null}
variation: {shift: 0.25, scale: [0.75, 1.25]}
