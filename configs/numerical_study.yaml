# The MFGPCox paper's simulation: two modes, two sensors, predictions at times 20, 50 and 75. Needs no outside data.
model:
  class_path: torchprog.MFGPCox
data:
  class_path: torchprog.evaluation.study.NumericalStudy
  init_args:
    seed: 0
out: runs/numerical_study
