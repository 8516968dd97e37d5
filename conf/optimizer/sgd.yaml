_target_: torch.optim.SGD
lr: ${trainer.learning_rate}
weight_decay: ${trainer.weight_decay}
momentum: 0.9
