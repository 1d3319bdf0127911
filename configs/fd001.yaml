# NASA's C-MAPSS FD001, from TORCHPROG_DATA or --data.folder, or else downloaded. Try --model=torchprog.LifeClock.
model:
  class_path: torchprog.MFGPCox
data:
  class_path: torchprog.evaluation.study.CMAPSS
  init_args:
    subset: FD001
    cap: 125
out: runs/fd001
