"""The search for the best code on a device, by the error of the whole experiment.

Start reading at `search.find_device_code`, which returns a `result`. That runs its circuits through
`job`. The model of the device is `noise.device`, and `simulate` gives the reported figures.

`placement` lists the qubits on which an encoder can run. `objective` is a fast version of the model
on one placement, with a gradient, and `wait` is its part between encoder and decoder. `tuning`
lowers the objective, `screening` chooses the candidates to tune, and `bare` is the baseline.

`learning` measures the noise that calibration data lacks, through the same `job`.
"""
