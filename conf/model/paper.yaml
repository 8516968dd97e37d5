_target_: zonoreach.models.networks.Transformer
width: 128
heads: 8
layers: 4
hidden: 512
