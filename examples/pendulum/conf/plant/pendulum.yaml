_target_: pendulum.Pendulum
damping: 0.2
dt: 0.1

initial_set: {center: [0, 0], radius: 2.0}
input_set: {center: [0], radius: 3.0}
variation: {shift: 0.25, scale: [0.75, 1.25]}
