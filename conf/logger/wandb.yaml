kind: wandb
project: zonoreach
entity: null
group: null  # null: the sweep's folder name
tags: []
mode: auto  # online or offline. auto: online if you are logged in
