# A config for your own tables. Copy it, name your files, and run: python train.py --config my_fleet.yaml
# Any key can be set on the command line too, such as --model.seed=1 or --data.readings=other.csv.

model:
  # Any model: torchprog.Stack, torchprog.LifeClock, ..., or the dotted path of a class of your own.
  class_path: torchprog.MFGPCox
  init_args:
    seed: 0
    modes: auto            # or how many there are, where the events table labels none or only some

data:
  class_path: torchprog.evaluation.study.Files
  init_args:
    readings: readings.csv # one row a reading: unit, time, and a column for each sensor
    events: events.csv     # one row a unit: unit, time, failed, and optionally mode, entry and covariates
    holdout: 0.2           # the share of units to score on; the saved model is then fitted on all of them
    columns:               # the keywords of Fleet.read, for columns with other names
      unit: unit
      time: time
      # failed: broke_down
      # mode: cause
      # sensors: [vibration, temperature]    # by default, every other numeric column
      # conditions: [load, ambient]          # operating conditions, whose effect is taken out of the sensors
      # covariates: [size]                   # static columns of the events table
      # run_to_failure: true                 # with no events table: every unit failed at its last reading

trainer:                   # the arguments of Lightning's Trainer
  accelerator: cpu         # or gpu
  devices: 1

out: runs/my_fleet         # gets model.pt, config.yaml, metrics.json, and the running units' prognosis and plot
