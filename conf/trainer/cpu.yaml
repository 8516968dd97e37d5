accelerator: cpu
devices: 1  # on each node: a count, a list of GPUs, or auto for all. Several mean DDP
num_nodes: 1  # more than one needs srun or torchrun
threads: null  # a process. null: one, or its share of the cores from model.width=128
max_epochs: null  # null: 80, or 5 for the tightened sets of a linear plant's ensembles
patience: 15  # epochs without a gain on validation data
epoch_samples: 8192  # an epoch draws at most this many
batch_size: 128  # over all devices
learning_rate: 0.005
weight_decay: 0.01
# These go to Lightning's Trainer as they are, and so does any other of its arguments.
precision: 32-true
gradient_clip_val: 1.0
accumulate_grad_batches: 1
limit_train_batches: null
log_every_n_steps: 1  # of what your own code logs at each step
