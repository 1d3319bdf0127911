# The MFGPCox paper's engines with three labelled modes. The data come from TORCHPROG_DATA, or from --data.folder.
model:
  class_path: torchprog.MFGPCox
data:
  class_path: torchprog.evaluation.study.CaseStudy
out: runs/case_study
