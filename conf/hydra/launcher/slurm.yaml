# One Slurm job a run. Set these as hydra.launcher.NAME; `--cfg hydra` lists the rest.
defaults:
  - submitit_slurm

partition: null  # null: the cluster's default
account: null
gpus_per_node: null  # 1 for trainer=gpu, and trainer.devices for trainer=ddp
nodes: 1  # trainer.num_nodes
tasks_per_node: 1  # or trainer.devices, which more than one node needs
cpus_per_task: 2
mem_gb: 8
timeout_min: 120
signal_delay_s: 60  # this long before its time is up, a job requeues itself and then resumes
max_num_timeout: 10  # at most this often. Pre-emptions early in a job do not count
array_parallelism: 64  # jobs at once
additional_parameters:  # further options of sbatch
  requeue: true
