# The Cox-VARX hybrid with its defaults on C-MAPSS FD001. Try --data.subset=FD002.
model:
  class_path: torchprog.CoxVARX
data:
  class_path: torchprog.evaluation.study.CMAPSS
  init_args:
    subset: FD001
    cap: 150
out: runs/coxvarx
