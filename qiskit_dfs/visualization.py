"""Pictures of decompositions, fidelities, searches, noise and jobs. They need the extra ``plot``.

A `Block` of a decomposition is a subspace that the noise maps to itself. It is the product of a
factor of dimension `gauge_dim`, on which the noise acts, and one of dimension `logical_dim`, on
which it does not. A block is *protected* if `logical_dim` exceeds 1. Its `dim` is the dimension of
the whole space. *Bare* qubits store a state with no encoding.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qiskit_dfs.adfs.result import ADFSResult
from qiskit_dfs.algebra.linalg import Matrix, dagger, multiply, traceless
from qiskit_dfs.algebra.result import Block, Decomposition
from qiskit_dfs.codes.bare import BareQubits, qubits_needed, quietest_qubits
from qiskit_dfs.codes.code import Code, require_code
from qiskit_dfs.codes.fidelity import infidelity_of
from qiskit_dfs.codes.rotating_infidelity import rotating_infidelity_of
from qiskit_dfs.devices.learning.result import LearnedNoise, measured_and_fitted
from qiskit_dfs.devices.run_result import TITLES, DeviceRunResult
from qiskit_dfs.exceptions import DFSError
from qiskit_dfs.noise.adapters.dispatch import (
    NoiseLike,
    channel_family,
    noise_generators,
    read_channel,
)
from qiskit_dfs.noise.adapters.lindbladian import Lindbladian
from qiskit_dfs.noise.channel import Channel
from qiskit_dfs.noise.light_cone import light_cone
from qiskit_dfs.noise.wait_noise import wait_noise_of
from qiskit_dfs.utils.arguments import real_number
from qiskit_dfs.utils.display import format_count
from qiskit_dfs.utils.resources import require_dense

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SMALLEST_LABELLED_SHARE = 1 / 16
"""The share of the rows that a block needs for a label. With less, labels would overlap."""

_LABEL_WIDTH_SHARE = 1 / 5
"""The share of the columns that a block's label takes. If it were less, labels would be cut off."""

# On up to this many qubits, every choice of bare qubits is compared. That takes matrices of the
# whole register. On more, the quietest qubits are taken, with those that the noise ties to them.
_MAX_COMPARED_QUBITS = 8


def plot_blocks(
    decomposition: Decomposition, noise: NoiseLike, *, ax: Axes | None = None
) -> Figure:
    """Draw the noise in the basis U of a decomposition, with its blocks outlined.

    An entry's shade is the root sum of squares of that entry of U† A U, over the traceless parts
    A of the noise operators. Protected blocks are red, and labelled if there is room.

    Args:
        decomposition: The result of `decompose`.
        noise: The noise to show in its basis: the same, or a perturbed version.
        ax: The axes to draw on; by default, those of a new figure.

    Examples:
        >>> from qiskit_dfs import collective_channel, decompose, plot_blocks
        >>> noise = collective_channel(4)
        >>> figure = plot_blocks(decompose(noise), noise)
    """
    if not isinstance(decomposition, Decomposition):
        raise DFSError("The first argument must be the result of decompose(noise).")
    entry_sizes = _relative_entry_sizes(decomposition.unitary, noise_generators(noise))

    figure, ax = _figure_and_axes(ax)
    image = ax.imshow(entry_sizes, cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(image, ax=ax, label="relative size of entry")
    first_row = 0
    for block in decomposition.blocks:
        _outline_block(ax, block, first_row)
        first_row += block.gauge_dim * block.logical_dim
    ax.set(title="The noise operators as U† A U", xlabel="column", ylabel="row")
    ax.locator_params(integer=True)
    return figure


def _relative_entry_sizes(unitary: np.ndarray, operators: Sequence[Matrix]) -> np.ndarray:
    """Return √(Σ_A |U† A U|²) entry by entry, scaled so that the largest entry is 1.

    U is `unitary`, and A runs over the traceless parts of the `operators`.
    """
    if operators[0].shape != unitary.shape:
        raise DFSError(
            "The noise and the decomposition differ in size. Pass the noise that was decomposed."
        )
    sum_of_squares = np.zeros(unitary.shape)
    for operator in operators:
        sum_of_squares += np.abs(_in_basis(traceless(operator), unitary)) ** 2
    largest = sum_of_squares.max()
    if largest > 0:
        sum_of_squares /= largest
    return np.sqrt(sum_of_squares)


def _in_basis(operator: Matrix, unitary: np.ndarray) -> np.ndarray:
    """Return U† A U for the `unitary` U and the `operator` A, which may be sparse."""
    return dagger(unitary) @ multiply(operator, unitary)


def _outline_block(ax: Axes, block: Block, first_row: int) -> None:
    """Draw a square around a block. A protected one is red, and is labelled if it is large.

    The block lies on the diagonal of the picture, and starts at the row and column `first_row`.
    """
    size = block.gauge_dim * block.logical_dim
    # The pixel of an entry is centred on its index, so the edges lie halfway between indices.
    low = first_row - 0.5
    high = low + size
    corner_xs = [low, high, high, low, low]
    corner_ys = [low, low, high, high, low]

    is_protected = block.logical_dim > 1
    if not is_protected:
        ax.plot(corner_xs, corner_ys, color="gray", linewidth=1, clip_on=False)
        return
    ax.plot(corner_xs, corner_ys, color="tab:red", linewidth=2, clip_on=False)
    num_rows_in_picture = block.dim
    if size >= _SMALLEST_LABELLED_SHARE * num_rows_in_picture:
        _label_block(ax, block, first_row)


def _label_block(ax: Axes, block: Block, first_row: int) -> None:
    """Write a block's dimensions on its roomier side, or inside it if neither side has room."""
    size = block.gauge_dim * block.logical_dim
    num_columns_in_picture = block.dim
    left_edge = first_row - 0.5
    right_edge = left_edge + size
    middle = left_edge + size / 2

    # The block lies on the diagonal, so its first row is also its first column.
    columns_on_left = first_row
    columns_on_right = num_columns_in_picture - first_row - size
    label_width = _LABEL_WIDTH_SHARE * num_columns_in_picture

    gap_in_points = 6
    if columns_on_right >= max(columns_on_left, label_width):
        # Start just outside the right edge.
        edge = right_edge
        offset = gap_in_points
    elif columns_on_left >= label_width:
        # End just outside the left edge.
        edge = left_edge
        offset = -gap_in_points
    else:
        # End just inside the right edge.
        edge = right_edge
        offset = -gap_in_points

    ax.annotate(
        f"gauge {format_count(block.gauge_dim)}\nlogical {format_count(block.logical_dim)}",
        (edge, middle),
        xytext=(offset, 0),
        textcoords="offset points",
        horizontalalignment="left" if offset > 0 else "right",
        verticalalignment="center",
        color="tab:red",
        fontsize="small",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
    )


def plot_fidelity(
    codes: Code | Mapping[str, Code],
    noise: Lindbladian | LearnedNoise | Callable[[float], NoiseLike],
    values: Iterable[float],
    *,
    postselect: bool = False,
    xlabel: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the fidelity of codes, and of the best bare qubits, against time or noise strength.

    Args:
        codes: A code, or codes by label. Bare qubits hold as many levels as the first. On over
            8 qubits, they are chosen among the quietest and those that the noise ties to them.
            If the first code rotates, they have their own best unitary undone.
        noise: A `Lindbladian`, a `LearnedNoise`, or a function from a value to a channel.
        values: The times or strengths. A `logical_hamiltonian` is undone for that time.
        postselect: Whether runs that leave a code are discarded. Each code's acceptance is then
            drawn as a dotted line, against a second axis.
        xlabel: By default "time" or "noise strength".
        ax: The axes to draw on; by default, those of a new figure.

    Examples:
        >>> from qiskit_dfs import collective_decay, find_dfs, plot_fidelity
        >>> decay = collective_decay(2)
        >>> figure = plot_fidelity(find_dfs(decay)[0], decay, [0, 0.5, 1, 1.5, 2])
    """
    code_by_label = codes if isinstance(codes, Mapping) else {"encoded": codes}
    first_code = require_code(next(iter(code_by_label.values()), None))
    wait_noise = wait_noise_of(noise)  # which knows how a slow part grows with the wait
    channel_at = channel_family(noise) if wait_noise is None else wait_noise.channel
    points = [real_number(value, "Each value", least=-np.inf) for value in values]

    # Make each channel once, and score every code and the bare qubits under it.
    fidelities: dict[str, list[float]] = {label: [] for label in code_by_label}
    acceptances: dict[str, list[float]] = {label: [] for label in code_by_label}
    bare_fidelities = []
    for point in points:
        channel = read_channel(channel_at(point), first_code.dim)
        for label, code in code_by_label.items():
            has_hamiltonian = require_code(code).logical_hamiltonian is not None
            time_to_undo = point if has_hamiltonian else None
            fidelity = code.fidelity(channel, undo=time_to_undo, postselect=postselect)
            fidelities[label].append(fidelity)
            if postselect:
                acceptances[label].append(code.acceptance(channel))
        bare_fidelities.append(_bare_fidelity(channel, first_code))

    figure, ax = _figure_and_axes(ax)
    color_by_label = {}
    for label, curve in fidelities.items():
        (line,) = ax.plot(points, curve, marker="o", markersize=3, label=label)
        color_by_label[label] = line.get_color()
    ax.plot(points, bare_fidelities, color="gray", linestyle="--", label="bare")

    if postselect:
        acceptance_axes = ax.twinx()
        for label, curve in acceptances.items():
            acceptance_axes.plot(points, curve, color=color_by_label[label], linestyle=":")
        acceptance_axes.set(ylabel="acceptance (dotted)", ylim=(0, 1.05))

    values_are_times = isinstance(noise, Lindbladian | LearnedNoise)
    default_xlabel = "time" if values_are_times else "noise strength"
    ax.set(xlabel=xlabel or default_xlabel, ylabel="entanglement fidelity")
    ax.legend()
    return figure


def _bare_fidelity(channel: Channel, code: Code) -> float:
    """Return the fidelity of the best unencoded qubits that can store what `code` stores.

    On a wide register, the choice is only among the least noisy qubits and those that the noise can
    entangle with them. Raise if even their density matrices do not fit in memory.
    """
    near_channel = channel
    if (channel.num_qubits or 0) > _MAX_COMPARED_QUBITS:
        quietest_first = quietest_qubits(channel)
        quietest = quietest_first[: qubits_needed(code.logical_dim)]
        # The channel on those qubits, and on all that the noise can entangle with them.
        near_channel = light_cone(channel, quietest).channel
    if near_channel.dim > 2**_MAX_COMPARED_QUBITS:
        require_dense(near_channel.dim, count=8, remedy="Plot the values of code.fidelity yourself")

    # A code rotates if the noise applies a known unitary to what it stores. That is undone, so a
    # fair comparison undoes the rotation of the bare qubits too.
    rotates = code.logical_unitary is not None or code.logical_hamiltonian is not None
    infidelity = rotating_infidelity_of(near_channel) if rotates else infidelity_of(near_channel)
    # `infidelity` scores one way to store the state. `least_value`, below, returns the lowest score
    # over all choices of bare qubits.
    bare_qubits = BareQubits(near_channel, infidelity, code.logical_dim, rotating=rotates)

    # The qubits that hold no data may start in any state. These columns suggest states to try for
    # them: the code's own basis states, or else the state in which all qubits are 0.
    is_whole_register = near_channel.dim == code.dim
    suggested_states = code.isometry if is_whole_register else np.eye(near_channel.dim, 1)
    least_infidelity = bare_qubits.least_value(suggested_states)
    return 1 - least_infidelity


def plot_search(result: ADFSResult, *, ax: Axes | None = None) -> Figure:
    """Draw the objective of each start of `find_adfs` by iteration, coloured by its origin.

    Args:
        result: The result of the search.
        ax: The axes to draw on; by default, those of a new figure.

    Examples:
        >>> from qiskit_dfs import find_adfs, perturbed_collective_channel, plot_search
        >>> noise = perturbed_collective_channel(3, epsilon=0.5, seed=0)
        >>> figure = plot_search(find_adfs(noise, gauge_dim=2, seed=0))
    """
    if not isinstance(result, ADFSResult):
        raise DFSError("The first argument must be the result of find_adfs(noise).")
    figure, ax = _figure_and_axes(ax)
    starts = [start for start in result.starts if start.history]

    # Starts of the same origin share a colour, and only the first of them enters the legend.
    color_by_origin: dict[str, str] = {}
    for start in starts:
        label = None
        if start.origin not in color_by_origin:
            color_by_origin[start.origin] = f"C{len(color_by_origin)}"  # Matplotlib's next colour
            label = f"{start.origin} start"
        color = color_by_origin[start.origin]
        ax.plot(start.history, color=color, label=label, marker="o", markersize=4, markevery=[-1])

    final_objectives = [start.history[-1] for start in starts]
    if all(objective > 0 for objective in final_objectives):
        ax.set_yscale("log")

    title = f"Best fidelity {result.fidelity:.6f}"
    if result.postselected:
        title += f" at acceptance {result.acceptance:.3f}"
    ax.set(xlabel="iteration", ylabel="objective", title=title)
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return figure


def plot_noise(noise: LearnedNoise, *, ax: Axes | None = None) -> Figure:
    """Draw the correlation matrix of a learned noise's dephasing, beside the quality of its fit.

    On the right, each point is the mean parity of one or two qubits in one circuit. Points that
    stray from zero by more than shot noise show what the model misses.

    Args:
        noise: The result of `learn_noise`.
        ax: The axes whose place the two panels take; by default, those of a new figure.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_aer.primitives import SamplerV2
        >>> from qiskit_dfs import learn_noise, plot_noise
        >>> backend = GenericBackendV2(2, seed=0)
        >>> sampler = SamplerV2.from_backend(backend, seed=0)
        >>> figure = plot_noise(learn_noise(sampler, backend, [0, 1], 5e-6, shots=10_000, seed=0))
    """
    if not isinstance(noise, LearnedNoise):
        raise DFSError("The first argument must be the result of learn_noise.")
    figure, outer_axes = _figure_and_axes(ax)
    if ax is None:
        figure.set_size_inches(9, 4)
    outer_axes.set_axis_off()

    # The bounds are (left, bottom, width, height), as shares of the outer axes.
    left_panel = outer_axes.inset_axes((0, 0, 0.36, 1))
    right_panel = outer_axes.inset_axes((0.58, 0, 0.42, 1))
    _draw_correlation(figure, left_panel, noise)
    _draw_residuals(right_panel, noise)
    return figure


def _draw_correlation(figure: Figure, ax: Axes, noise: LearnedNoise) -> None:
    """Draw the correlation matrix of the dephasing, labelled with the device's qubit numbers."""
    image = ax.imshow(noise.correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    colorbar_axes = ax.inset_axes((1.04, 0, 0.05, 1))  # left, bottom, width, height
    figure.colorbar(image, cax=colorbar_axes)

    tick_positions = range(len(noise.qubits))
    tick_labels = [str(qubit) for qubit in noise.qubits]
    ax.set_xticks(tick_positions, tick_labels)
    ax.set_yticks(tick_positions, tick_labels)
    ax.set(title="Correlation of the dephasing", xlabel="qubit", ylabel="qubit")


def _draw_residuals(ax: Axes, noise: LearnedNoise) -> None:
    """Draw how far each measured parity is from the model's, against the model's value.

    A parity is the mean of (−1)^(sum of bits), over one or two qubits of one circuit. The circuits
    that were held out of the fit, in order to test it, get a colour of their own.
    """
    measured_parities, model_parities = measured_and_fitted(noise)  # each has a row per circuit
    residuals = measured_parities - model_parities
    is_held_out = np.array([setting.held_out for setting in noise.settings])

    ax.scatter(model_parities[~is_held_out], residuals[~is_held_out], s=8, label="fitted")
    ax.scatter(model_parities[is_held_out], residuals[is_held_out], s=8, label="held out")
    ax.axhline(0, color="gray", linewidth=1)
    ax.set_title(f"The fit (p = {noise.p_value:.2g})")
    ax.set(xlabel="parity in the model", ylabel="measured − model")
    ax.legend()


def plot_lifetime(
    runs: Sequence[DeviceRunResult],
    forecast: Sequence[DeviceRunResult] | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draw the error of a code and of the bare qubits against the wait, with error bars.

    The share of the code's runs that were kept is a dotted line, against a second axis.

    Args:
        runs: What `DeviceCodeResult.run`, `analyze` or `forecast` gives for some ``durations``.
            Measured figures are drawn as points, and forecast ones as lines.
        forecast: A forecast to draw behind them, for the same or other durations.
        ax: The axes to draw on; by default, those of a new figure.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qiskit_dfs import find_device_code, plot_lifetime
        >>> found = find_device_code(GenericBackendV2(2, seed=0), 50e-6, seed=0)
        >>> figure = plot_lifetime(found.forecast(durations=[25e-6, 50e-6, 100e-6]))
    """
    curve = _sorted_runs(runs, "runs")
    forecast_curve = [] if forecast is None else _sorted_runs(forecast, "forecast")
    figure, ax = _figure_and_axes(ax)
    for index, (name, title) in enumerate(TITLES.items()):
        _draw_errors(ax, forecast_curve, name, color=f"C{index}", label=None)
        _draw_errors(ax, curve, name, color=f"C{index}", label=title)
    ax.set(xlabel="wait (µs)", ylabel="error, 1 − entanglement fidelity")
    ax.set_ylim(bottom=0)
    ax.legend(loc="center left")

    acceptance_axes = ax.twinx()
    microseconds = [run.duration * 1e6 for run in curve]
    acceptances = [run.acceptance for run in curve]
    acceptance_axes.plot(microseconds, acceptances, color="C0", linestyle=":")
    acceptance_axes.set(ylabel="the code's acceptance (dotted)", ylim=(0, 1.05))
    return figure


def _sorted_runs(runs: Sequence[DeviceRunResult], name: str) -> list[DeviceRunResult]:
    """Return the user's argument called `name`, which must be a list of runs, by rising wait."""
    given = list(runs) if isinstance(runs, Iterable) else []
    if not given or not all(isinstance(run, DeviceRunResult) for run in given):
        raise DFSError(f"{name} must be a list of runs, as from found.forecast(durations=[...]).")
    return sorted(given, key=lambda run: run.duration)


def _draw_errors(
    ax: Axes, runs: Sequence[DeviceRunResult], name: str, color: str, label: str | None
) -> None:
    """Draw 1 − fidelity of the experiment "code", "plain" or "echo", in the runs that have it."""
    microseconds = []
    errors = []
    error_bars = []
    for run in runs:
        if name in run._records:
            figures = run._records[name].figures
            microseconds.append(run.duration * 1e6)
            errors.append(1 - figures.fidelity)
            error_bars.append(figures.fidelity_error)
    if any(error_bars):
        ax.errorbar(
            microseconds, errors, error_bars, fmt="o", markersize=4, color=color, label=label
        )
    elif errors:
        linestyle = "--" if name == "echo" else "-"  # the two bare qubits often coincide
        ax.plot(microseconds, errors, color=color, linestyle=linestyle, label=label)


def _figure_and_axes(ax: Axes | None) -> tuple[Figure, Axes]:
    """Return the user's axes with their figure, or new ones if `ax` is None.

    Matplotlib is imported only here, so that the package works without it.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise MissingExtraError(
            'Pictures need matplotlib. Run pip install ".[plot]" in the qiskit-dfs folder, or '
            "pip install matplotlib."
        ) from error
    if ax is None:
        return plt.subplots(layout="constrained")
    # The axes may be in a subfigure. The `figure` of a subfigure, or of a figure, is the whole one.
    whole_figure = ax.figure.figure
    return whole_figure, ax


class MissingExtraError(DFSError, ImportError):
    """An optional dependency is not installed."""
