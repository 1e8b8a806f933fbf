"""The counts that `learn_noise` measured, the noise that fits them, and their file.

The shots of each circuit are split at random into two halves. The reported rates are fitted to both
together. A search for a code sees a fit to half 0 alone, and its gain is then judged on half 1.

A setting is one circuit: a prepared state, a wait and a basis. The fit predicts the means of
parities, which are the ±1 reading of one qubit or the product of two. A wire is a position in
`qubits`.

An `Estimate` is a fit: a `model`, its `vector` of parameters, and their `covariance`. The model's
`pairs` are the wires that may have ZZ. The counts reject it if `p_value` is below `SIGNIFICANCE`.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import combinations

import numpy as np

from qiskit_dfs.calibration import Qubits
from qiskit_dfs.codes.io.archive import FileFormat, read_archive, write_archive
from qiskit_dfs.devices.learning.design import Design, read_design
from qiskit_dfs.devices.learning.fit import SIGNIFICANCE, Estimate, best_estimate, fit_rates
from qiskit_dfs.devices.learning.misfit import Misfit, stuck_wires, worst_misfit
from qiskit_dfs.devices.learning.model import ParityPredictor, RateModel
from qiskit_dfs.devices.learning.parities import mean_parities
from qiskit_dfs.devices.learning.settings import Setting
from qiskit_dfs.devices.learning.slow_noise import fast_and_slow
from qiskit_dfs.devices.sampling import counts_by_bitstring
from qiskit_dfs.exceptions import DFSError, warn
from qiskit_dfs.noise.adapters.fitted_noise import Fit, FittedNoise
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.utils.display import Summary

_NUM_DRAWS = 12
"""How many random draws stand for the uncertainty of a fit. More give a steadier margin for a
code's gain, but the code is scored under each."""

_FORMAT = FileFormat(noun="noise", version=1, writer="LearnedNoise.save")


class LearnedNoise(Summary, FittedNoise):
    """The noise of a wait, as `learn_noise` measured it. Pass it wherever noise goes.

    It is the channel of `lindbladian` over `duration`. With ``n = |1⟩⟨1|``, its Hamiltonian is
    2π Σ δ_i n_i + 2π Σ_(i<j) ζ_ij n_i n_j, each qubit decays at the rate γ_i, and the dephasing is
    ½ Σ Γ_ij (Z_i ρ Z_j − ½ {Z_j Z_i, ρ}). So 1/T1 = γ_i and 1/T2 = γ_i / 2 + Γ_ii.

    Attributes:
        qubits: The device's qubit for each of the noise's qubits 0, 1, ….
        duration: The wait, in seconds.
        settings: For each circuit, its ``state`` as for `Statevector.from_label`, its ``wait`` in
            seconds, its ``basis``, and whether it is ``held_out`` of the fit to test the model.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_aer.primitives import SamplerV2
        >>> from qiskit_dfs import learn_noise
        >>> backend = GenericBackendV2(2, seed=0)
        >>> sampler = SamplerV2.from_backend(backend, seed=0)
        >>> noise = learn_noise(sampler, backend, [1], 20e-6, shots=20_000, seed=0)
        >>> error = noise.rates["decay"][0] - 1 / backend.target.qubit_properties[1].t1
        >>> bool(abs(error) < 4 * noise.standard_errors["decay"][0])
        True
    """

    def __init__(
        self, qubits: Qubits, model: RateModel, settings: Sequence[Setting], halves: np.ndarray
    ) -> None:
        """Keep `halves`, the counts of (half of the shots, setting, outcome), and fit on demand."""
        self.qubits = qubits
        self.duration = model.duration
        self.settings = tuple(settings)
        self._model = model
        self._halves = halves

    @property
    def counts(self) -> list[dict[str, int]]:
        """What was measured in each of the `settings`, with qubit 0 as the rightmost bit."""
        return [counts_by_bitstring(row) for row in self._total_counts]

    @property
    def lindbladian(self) -> Lindbladian:
        """The fitted master equation, in seconds. Readout errors are not part of it."""
        return self._estimate.model.lindbladian(self._estimate.vector)

    @property
    def rates(self) -> dict[str, np.ndarray]:
        """The fitted parameters, as arrays over the noise's qubits.

        "decay" is γ and "dephasing" the matrix Γ, per second. "detuning" is δ and "zz" the
        symmetric matrix ζ, in hertz; ζ is 0 for qubits that are not coupled. Each row of "readout"
        has the chances that a qubit is misread in state 0 and in state 1.

        "slow" is a matrix Σ, per second squared, which is 0 unless the counts show dephasing that
        is not exponential. A wait t then has the mean rates Γ + Σ (t − `duration`).
        """
        return self._estimate.model.rates(self._estimate.vector)

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        """One standard error of each of the `rates`, enlarged if the model does not fit."""
        variances = self._inflated_covariance(self._estimate).diagonal()
        return self._estimate.model.rates(np.sqrt(variances))

    @property
    def correlation(self) -> np.ndarray:
        """Γ_ij / √(Γ_ii Γ_jj); NaN where a Γ_ii is within two standard errors of 0."""
        dephasing = self.rates["dephasing"]
        diagonal = dephasing.diagonal()
        is_resolved = diagonal > 2 * self.standard_errors["dephasing"].diagonal()
        roots = np.sqrt(np.where(is_resolved, diagonal, np.nan))
        return dephasing / np.outer(roots, roots)

    @property
    def p_value(self) -> float:
        """A bound on the chance of so poor a fit if the model is right. Below 0.001 it is not."""
        return self._misfit.p_value

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the counts and their settings to an ``.npz`` file, even if no fit succeeds."""
        design = Design(self.qubits, self._model, self.settings)
        write_archive(path, {**design.fields(), "counts": self._halves}, _FORMAT)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> LearnedNoise:
        """Read the counts that `save` wrote, and fit them again. No job is run."""
        fields = read_archive(path, _FORMAT)
        design = read_design(fields)
        counts = fields.get("counts", np.array([]))
        are_counts = counts.dtype.kind == "i" and (counts >= 0).all()
        if design is None or not are_counts or counts.shape != design.counts_shape:
            raise DFSError(f"{path} is damaged: its settings and counts do not fit. Save it again.")
        noise = LearnedNoise(design.qubits, design.model, design.settings, counts)
        with counts_kept_on_error(noise):
            fit_and_warn(noise)
        return noise

    @property
    def _total_counts(self) -> np.ndarray:
        """The counts of both halves together, with the axes (setting, outcome)."""
        return self._halves.sum(axis=0)

    @cached_property
    def _estimate(self) -> Estimate:
        """The fit to all shots.

        If the counts show dephasing that is not exponential in time, its model includes that. Raise
        if a circuit has under two shots, or if a qubit's readings do not depend on its state.
        """
        shots_per_half = self._halves.sum(axis=2)  # the axes are (half, setting)
        if (shots_per_half == 0).any():
            raise DFSError("Some circuits have under two shots, so no fit is possible. Run again.")
        counts = self._total_counts
        stuck = stuck_wires(self._model.width, self.settings, counts)
        if stuck:
            raise DFSError(
                f"Qubit(s) {[self.qubits[wire] for wire in stuck]} read alike in states 0 and 1, "
                "so the counts do not determine their rates. Choose other qubits."
            )
        return best_estimate(self._model, self.settings, counts)

    @cached_property
    def _misfit(self) -> Misfit:
        """The parity that the fit to all shots describes worst, and how badly."""
        return worst_misfit(self._estimate, self.settings, self._total_counts)

    @cached_property
    def _best_fit(self) -> Fit:
        """The fit to all shots, with its slow part apart."""
        return fast_and_slow(self._estimate)

    @cached_property
    def _training(self) -> Fit:
        """The fit to the half of the shots that a search may see."""
        return fast_and_slow(self._fit_half(half=0))

    @cached_property
    def _held_out(self) -> list[Fit]:
        """Rates for the half of the shots that a search never sees.

        The first is the best fit. The others have parameters drawn at random around it, with the
        covariance of that fit.
        """
        estimate = self._fit_half(half=1)
        covariance = self._inflated_covariance(estimate)
        rng = np.random.default_rng(0)  # so that the same counts always give the same verdict
        draws = rng.multivariate_normal(estimate.vector, covariance, _NUM_DRAWS)
        vectors = [estimate.vector, *draws]
        return [fast_and_slow(estimate._replace(vector=vector)) for vector in vectors]

    def _fit_half(self, half: int) -> Estimate:
        """Fit half 0 or half 1 of the shots, with the model and the weights of the fit to all."""
        full_fit = self._estimate
        return fit_rates(full_fit.model, self.settings, self._halves[half], start=full_fit.vector)

    def _inflated_covariance(self, estimate: Estimate) -> np.ndarray:
        """Return an estimate's covariance, enlarged if the counts reject the model.

        The factor is the reduced χ² of the parity that the model describes worst.
        """
        if self.p_value < SIGNIFICANCE:
            return self._misfit.reduced_chi_square * estimate.covariance
        return estimate.covariance

    def __str__(self) -> str:
        lines = [f"Noise of a wait of {self.duration * 1e6:g} µs, from {self._halves.sum()} shots"]
        lines += self._table_of_rates()
        if self._estimate.model.is_slow:
            lines.append("The dephasing is not exponential, so its rates hold for this wait alone.")
            lines.append(self._echo_line())
        verdict = "does not fit" if self.p_value < SIGNIFICANCE else "fits"
        lines.append(f"The model {verdict} the counts (p = {self.p_value:.2g}).")
        return "\n".join(line.rstrip() for line in lines)

    def _echo_line(self) -> str:
        """Return a line with the slow part of each qubit's dephasing rate, per millisecond."""
        slow_rates = 2 * np.pi**2 * self.duration * self._best_fit.slow.diagonal()
        errors = self.duration * self.standard_errors["slow"].diagonal()
        parts = []
        for qubit, rate, error in zip(self.qubits, slow_rates, errors, strict=True):
            parts.append(f"{rate / 1e3:.3f} ± {error / 1e3:.3f} on qubit {qubit}")
        return f"An echo would remove this much of it (1/ms): {', '.join(parts)}."

    def _table_of_rates(self) -> list[str]:
        """Return the lines of the printed table: a heading, each qubit, and then each pair."""
        rates = self.rates
        errors = self.standard_errors
        correlation = self.correlation

        def cell(name: str, *index: int) -> str:
            """Return one rate and its standard error, per millisecond, in 18 characters."""
            rate = rates[name][index] / 1e3
            error = errors[name][index] / 1e3
            return f"{rate:9.3f} ± {error:<6.3f}"

        lines = [f"  {'qubits':8}{'decay (1/ms)':^18}{'dephasing (1/ms)':^18}detuning or ZZ (kHz)"]
        for i, qubit in enumerate(self.qubits):
            cells = cell("decay", i) + cell("dephasing", i, i) + cell("detuning", i)
            lines.append(f"  {qubit:<8}{cells}")
        for i, j in combinations(range(len(self.qubits)), 2):
            pair = f"{self.qubits[i]}, {self.qubits[j]}"
            dephasing = cell("dephasing", i, j)
            zz = cell("zz", i, j) if (i, j) in self._model.pairs else ""
            lines.append(f"  {pair:26}{dephasing}{zz:18}  correlation {correlation[i, j]:.2f}")
        return lines

    def __repr__(self) -> str:
        return f"<LearnedNoise: {self.duration * 1e6:g} µs on qubits {list(self.qubits)}>"


def measured_and_fitted(noise: LearnedNoise) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean parities of each setting, as they were measured and as the fit has them."""
    measured = mean_parities(len(noise.qubits), noise._total_counts)
    predict = ParityPredictor(noise._estimate.model, noise.settings)
    return measured, predict(noise._estimate.vector)


def fit_and_warn(noise: LearnedNoise) -> None:
    """Fit the counts now, and warn if the model does not describe them, or needs slow noise."""
    misfit = noise._misfit  # this is what runs the fit
    if misfit.p_value < SIGNIFICANCE:
        qubits = [noise.qubits[wire] for wire in misfit.wires]
        if misfit.held_out:
            where = "settings that were held out of the fit"
        else:
            where = "the fitted settings"
        warn(
            "The device has noise of another kind than decay, detuning, ZZ and dephasing: qubit(s) "
            f"{qubits} depart from the model in {where} (p = {misfit.p_value:.1g}). An X field, "
            "heating, exchange or drift would do that. The result leaves it out, so measure any "
            "gain with a job."
        )
    elif noise._estimate.model.is_slow:
        warn(
            "The dephasing is not exponential in time, as under slow noise. The result allows for "
            f"that, but its rates and Lindbladian hold only for a wait of {noise.duration:g} s. "
            "Learn the noise again for another."
        )


@contextmanager
def counts_kept_on_error(noise: LearnedNoise) -> Iterator[None]:
    """Attach `noise` to any error raised inside, as ``error.noise``, if it has counts by then."""
    try:
        yield
    except BaseException as error:  # also Ctrl-C, and a warning that was made an error
        if noise._halves.any():
            error.noise = noise  # type: ignore[attr-defined]
            error.add_note(
                "The counts are kept as this error's attribute `noise`. At a prompt, "
                "sys.last_value.noise.save(path) saves them."
            )
        raise
