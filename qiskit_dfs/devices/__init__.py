"""The search for the best code on a device, by the error of the whole experiment.

Start reading at `search.find_device_code`. `placement` lists the qubits on which an encoder can
run, with their noise. `objective` is the figure to be lowered on one placement, `tuning` lowers it,
and `screening` decides which encoders and placements are worth tuning. `bare` is the baseline.
"""
