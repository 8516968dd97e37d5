# Outside the sets that a fitted nonlinear model reaches. The labels take its centres too.
kind: dynamics
