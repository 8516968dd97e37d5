_target_: torch.optim.lr_scheduler.ConstantLR
factor: 1.0
interval: step  # or epoch: how often Lightning advances it
