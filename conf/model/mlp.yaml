_target_: zonoreach.models.networks.MLP
width: 64
layers: 2
