_target_: zonoreach.models.networks.Transformer
width: 64
heads: 4
layers: 2
hidden: 128
