width: 8
heads: 2
layers: 1
hidden: 16
sizes: null
interval: step
