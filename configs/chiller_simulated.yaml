# A simulated log like the paper's 57 days, which are not public.
model:
  class_path: torchprog.HealthModel
data:
  class_path: torchprog.evaluation.health_study.SimulatedChiller
  init_args:
    days: 57
    hours: 24
    drift: 0.08
out: runs/chiller_simulated
