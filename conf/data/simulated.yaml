kind: simulated
training_queries: null  # null: 1,000 ensemble queries, or 20,000 measured ones. Large sets label fewer
context_runs: 500  # behind each ensemble query
fit_runs: 2000  # for the set-based methods, and as many to test their bounds
calibration_runs: 2000
test_runs: 10000
unseen_experiments: 50  # to measure generalisation
calibrate_on: nominal  # or family: the guarantee is then over all of plant.variation
retain: false  # keep only runs that start inside the context sets
input_draw: fresh  # anew at each step, or in steps. Or for a whole run: held, corner (held at one), mixed
fresh: false  # true: the network learns from newly simulated runs in every epoch
