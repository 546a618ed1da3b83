"""Write matrix.txt and readings.txt, a buried line of mass, and blurred.txt and blur.txt, an image."""

from pathlib import Path

import numpy as np
from scipy import signal


def main():
    rng, folder = np.random.default_rng(0), Path(__file__).parent

    def noise(shape, sigma):
        error = rng.normal(size=shape)
        return sigma * error / np.sqrt((error**2).mean())

    stations, cells = np.linspace(0, 1, 40), np.linspace(0, 1, 30)
    matrix = (0.15 * (0.15**2 + (stations[:, None] - cells) ** 2) ** -1.5 / 30).round(5)
    np.savetxt(folder / "matrix.txt", matrix, "%.5f")
    np.savetxt(
        folder / "readings.txt", matrix @ (0.5 - 0.4 * np.tanh(9 * cells - 5)) + noise(40, 0.01), "%.4f"
    )

    row, column = np.mgrid[:58, :72]
    scene = (np.abs(np.hypot(row - 29, column - 24) - 12) < 2) + 0.7 * ((column > 46) & (column % 8 < 4))
    taps = signal.windows.gaussian(11, 2)
    blur = (np.outer(taps, taps) / taps.sum() ** 2).round(6)
    np.savetxt(folder / "blur.txt", blur, "%.6f")
    np.savetxt(folder / "blurred.txt", signal.convolve(scene, blur, "valid") + noise((48, 62), 0.005), "%.4f")


if __name__ == "__main__":
    main()
