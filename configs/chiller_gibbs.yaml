# The paper's four-state model (equation 28) and its Gibbs sampler, on a simulated log like its 57 days.
model:
  class_path: torchprog.HealthModel
  init_args:
    physics: two_state
    inference: gibbs
    disturbance: false
    curvature: false
data:
  class_path: torchprog.evaluation.health_study.SimulatedChiller
  init_args:
    machine: three_state
    disturbance: 0
out: runs/chiller_gibbs
