# MFGPCox with the paper's own inference, on its simulation. For its case study, add --data=CaseStudy.
model:
  class_path: torchprog.MFGPCox
  init_args:
    inducing: [64]       # one latent process
    factors: 0           # sensors are independent given the mode
    widths: 4
    new_unit: optimise
    guide: mean_field
    coefficients: point
    calibrate: false
data:
  class_path: torchprog.evaluation.study.NumericalStudy
out: runs/paper_inference
