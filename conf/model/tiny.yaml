_target_: zonoreach.models.networks.Transformer
width: 32
heads: 2
layers: 1
hidden: 64
