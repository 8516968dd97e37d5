# x'' - mu (1 - x²) x' + x = u + w, with the position measured. Its limit cycle reaches x = ±2.
_target_: zonoreach.data.VanDerPolPlant
mu: 1.0
dt: 0.2
process_noise: 0.02
measurement_noise: 0.005

initial_set: {center: [0, 0], radius: 2.0, generators: null}
input_set: {center: [0], radius: 1.0, generators: null}
variation: {shift: 0.25, scale: [0.75, 1.25]}
