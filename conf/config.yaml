defaults:
  - _self_
  - model: rhythm
  - data: example
  - inference: auto
  - language: null
  - observation: null
  - train: null
  - experiment: null

task:
  _target_: mtlm.cli.tasks.Task

seed: 0
device: auto  # the GPU if there is one
out: outputs/${now:%Y-%m-%d_%H-%M-%S}  # give the folder of an unfinished run to resume it
data_home: ${oc.env:MTLM_DATA,data}  # the folder that holds the corpora

batch_size: null  # the most pieces in a batch; by default 16
memory_gb: null  # the most working memory that a batch is planned to need; by default 3
deterministic: false  # ask torch for algorithms that repeat bit for bit on a GPU

limit: null  # take only the first pieces
shards: 1  # split the pieces into this many parts ...
shard: 0  # ... and take this one

# A preset crosses data sets with conditions. Each is a name and a list of overrides.
sets: {}
conditions: {}
generated_sets: {}  # the sets that run where a preset's corpus is missing
published: {}  # for each condition, the overrides that give its paper's own sweeps and chains
as_published: false  # apply them
only: []  # names of the sets and conditions to run; empty for all

hydra:
  output_subdir: null  # a job writes .hydra/ itself, once the folder is its own
  run:
    dir: ${out}
  sweep:
    dir: ${out}
    subdir: ${mtlm.job_folder:${hydra.sweep.dir},${hydra.job.num},${hydra.overrides.task}}
  job:
    name: mtlm
  help:
    app_name: mtlm run
    template: |-
      mtlm run [-m] [experiment=NAME] [model=NAME] [language=NAME] [observation=NAME] [data=NAME] [inference=NAME]
               [train=NAME] [KEY=VALUE ...]

      Runs a model on a data set and writes the figures of each piece, and their means, into the folder `out`.
      Any constructor argument is a key, such as inference.sweeps=200. -m sweeps over comma-separated values.
      See --hydra-help for Hydra's own flags.

      $APP_CONFIG_GROUPS
      $CONFIG
