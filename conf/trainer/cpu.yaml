accelerator: cpu
devices: 1  # more than one means DDP, on one machine
threads: null  # a process. null: torch's default, or the launcher's share
max_epochs: 80
patience: 15  # epochs without a gain on validation data
epoch_samples: 8192  # an epoch draws at most this many
batch_size: 128  # over all devices
learning_rate: 0.005
weight_decay: 0.01
