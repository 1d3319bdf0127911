# The Cox-VARX hybrid as Zhu (2021) sets it up. docs/models/coxvarx.md lists the departures that remain.
model:
  class_path: torchprog.CoxVARX
  init_args:
    window: 5
    variance: 0.9
    adjust_sensors: false
    ridge: 2.0631  # The paper's penaliser of 0.01, times 20,631 rows, over 100 failures.
    matches: 5
    max_lag: 0.145  # 30 cycles, in a mean life of 206.
    offset_weight: 1
    relaxation: 0.002
    significance: 0.05
    clustered: false
    max_p: 10
    max_q: 2
    pooling: 0
    grey: full
data:
  class_path: torchprog.evaluation.study.CMAPSS
  init_args:
    subset: FD001
    cap: 150
out: runs/coxvarx_paper
