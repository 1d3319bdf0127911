# FirstPassage on simulated cracks, of which none has failed in training. Try --data.course=jumps or --data.until=null.
# For your own tables, start from own_files.yaml and add to its columns: limit: "wear>=0.3"
model:
  class_path: torchprog.FirstPassage
data:
  class_path: torchprog.evaluation.wear_study.SimulatedWear
  init_args:
    course: crack
    units: 20
    until: 50
out: runs/firstpassage
