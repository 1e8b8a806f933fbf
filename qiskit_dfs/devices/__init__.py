"""The search for the best code on a device, by the error of the whole experiment.

Start reading at `search.find_device_code`, which returns a `result`. The model of the device is
`noise.device`, and `simulate` gives the reported figures.

The search:

- `placement` has the qubits that work and their noise, and `bare` finds the best of them alone.
- `gate_superoperators` has their gates with errors, and `gate_forms` the gates that save pulses.
- `trees` lists the shapes of encoder to try, and the qubits on which each can run.
- `objective` is a fast version of the model on one placement, with a gradient. `wait` is its part
  between encoder and decoder, `gate_timing` says when their gates run, and `readout` has the two
  ends of a job.
- `wait_model` says which decoupling pulses to try, and builds the wait for each.
- `clifford_search` finds longer encoders, under the rough but far faster `pauli_model`.
- `tuning` lowers the objective, and `screening` chooses the candidates to tune.

The experiments:

- `job` has the circuits that store a qubit, `job_noise` their noise in a forecast, and `figures`
  what their outcomes say.
- `analysis` joins the code's and the bare qubits' into one job, and its bits into a `run_result`.
- `competitors` makes the bare qubits' experiments, and `variations` adapts a job to other waits.
- `check` runs a result's experiments in Aer, for `simulate`.
- `result_format` and `noise_format` are the file of a result.
- `sampling` sends circuits within the `job_limits`, and `labels` recognises them in a result.
- `learning` measures the noise that calibration data lacks.
"""
