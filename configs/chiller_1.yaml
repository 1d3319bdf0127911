# A building-management log from Vanderbilt University (Ibrahim Ahmed), in TORCHPROG_DATA or named by --data.log.
model:
  class_path: torchprog.HealthModel
data:
  class_path: torchprog.evaluation.health_study.ChillerLog
  init_args:
    log: chiller/ESB Chiller 1.csv
    columns:
      power: Starter Input Power Consumption (kW)
      load: Tons
      t_cond: Cond Entering Water Temp
      t_evap: Evaporator Leaving Water Temperature
      load_unit: ton
      temperature_unit: F
out: runs/chiller_1
