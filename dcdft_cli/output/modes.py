"""The results, report, files and figure of harmonic modes."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dcdft.base.arrays import Array, Tree
from dcdft.base.units import AMU, BOHR, HARTREE
from dcdft.drivers.vibrations import Modes
from dcdft.errors import warn
from dcdft.io.files import reporting_write_errors, write_text
from dcdft.io.structure_files.xyz import format_frame
from dcdft.model.system import System
from dcdft_cli.output.report import table

_WAVE_NUMBER = 219474.6313632  # cm⁻¹ per hartree
_KM_PER_MOL = 974.8801 * AMU  # N_A / (12 ε₀ c²), for |∂p/∂Q|² in e² per electron mass
_FRAMES_PER_MODE, _AMPLITUDE = 16, 0.3  # Å, of the atom that moves most
_MOST_ANIMATED_LINES = 2_000_000
_LINE_WIDTH = 10.0  # cm⁻¹, the standard deviation of a line in the figure


def _shapes(modes: Modes) -> Array:
    """The displacements, scaled so that the longest in each mode is 1."""
    return modes.displacements / np.linalg.norm(modes.displacements, axis=2).max(axis=1)[:, None, None]


def describe_modes(modes: Modes) -> Tree:
    results = {
        "frequencies": (modes.frequencies * _WAVE_NUMBER).tolist(),
        "zero_point_energy": modes.zero_point_energy * HARTREE,
        "vibrating_atoms": (modes.atoms + 1).tolist(),
        "modes": _shapes(modes).round(6).tolist(),
    }
    if modes.intensities is not None:
        results["infrared_intensities"] = (modes.intensities * _KM_PER_MOL).tolist()
    return results


def format_modes(results: Tree, symbols: tuple[str, ...]) -> list[str]:
    intensities = results.get("infrared_intensities")
    lines = ["   mode  frequency (1/cm)  energy (meV)" + "  infrared (km/mol)" * bool(intensities) + "  moves most"]
    for number, (frequency, shape) in enumerate(zip(results["frequencies"], results["modes"], strict=True)):
        atom = results["vibrating_atoms"][np.linalg.norm(shape, axis=1).argmax()]
        line = f"{number + 1:7d}{frequency:18.1f}{1e3 * frequency * HARTREE / _WAVE_NUMBER:14.2f}"
        line += f"{intensities[number]:19.2f}" if intensities else ""
        lines.append(f"{line}  {f'{symbols[atom - 1]} {atom}' if frequency else 'all, rigidly'}")
    imaginary = sum(frequency < 0 for frequency in results["frequencies"])
    rows = {
        "free energy": f"{results['free_energy']:.6f} eV",
        "zero-point energy": f"{results['zero_point_energy']:.6f} eV",
        "imaginary modes": f"{imaginary}, shown as negative, with no zero-point energy" if imaginary else "none",
        "infrared intensities": f"from the dipole along axes {results['infrared_axes']}"
        if intensities
        else "none: they need an open axis, or a gap and Gamma alone",
    }
    return ["Vibrations\n" + table(rows), "\n".join(lines)]


def write_modes(system: System, modes: Modes, folder: Path) -> None:
    """modes.xyz has a frame for each mode, with its displacements. animation.xyz has a period of each vibration."""
    shapes = np.zeros((len(modes.frequencies), len(system), 3))
    shapes[:, modes.atoms] = _shapes(modes)

    def frame(number: int, amplitude: float) -> str:
        columns = {"pos": system.positions * BOHR + amplitude * shapes[number], "displacement": shapes[number]}
        info = {"mode": number + 1, "frequency": round(modes.frequencies[number] * _WAVE_NUMBER, 2)}
        return format_frame(system.symbols, system.cell * BOHR, system.periodic, columns, info)

    write_text(folder / "modes.xyz", "".join(frame(number, 0) for number in range(len(shapes))))
    vibrating, most = np.flatnonzero(modes.frequencies), _MOST_ANIMATED_LINES // (_FRAMES_PER_MODE * len(system))
    if len(vibrating) > most:
        warn(f"animation.xyz would be very large, so it shows only the lowest {most} modes. modes.xyz has all.")
    amplitudes = _AMPLITUDE * np.sin(2 * np.pi * np.arange(_FRAMES_PER_MODE) / _FRAMES_PER_MODE)
    write_text(folder / "animation.xyz", "".join(frame(n, each) for n in vibrating[:most] for each in amplitudes))


def plot_spectrum(results: Tree, path: Path) -> None:
    """The infrared absorption, or without intensities the density of modes. Ticks mark the frequencies."""
    frequencies = np.array(results["frequencies"])
    weights = results.get("infrared_intensities", frequencies != 0)
    axis = np.arange(min(frequencies[0] - 5 * _LINE_WIDTH, 0), frequencies[-1] + 10 * _LINE_WIDTH, _LINE_WIDTH / 5)
    lines = np.exp(-0.5 * ((axis[:, None] - frequencies) / _LINE_WIDTH) ** 2) / (np.sqrt(2 * np.pi) * _LINE_WIDTH)
    figure = Figure((6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(axis, lines @ weights)
    axes.plot(frequencies[frequencies != 0], 0 * frequencies[frequencies != 0], "k|", markersize=12)
    label = "absorption [km/mol per cm⁻¹]" if "infrared_intensities" in results else "modes per cm⁻¹"
    axes.set(xlabel="wave number [cm⁻¹]", ylabel=label)
    with reporting_write_errors(path):
        figure.savefig(path, dpi=150)
