_target_: zonoreach.training.warm_cosine
warm_up: 0.03  # of all steps
interval: step  # or epoch: how often Lightning advances it
