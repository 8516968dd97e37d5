_target_: torch.optim.AdamW
lr: ${trainer.learning_rate}
weight_decay: ${trainer.weight_decay}
betas: [0.9, 0.99]
fused: true  # turned off under mixed precision, where Lightning cannot clip its gradients
