"""Aerosol retrievals: accuracy against AERONET, and a year of spectra against a SciPy loop."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares, nnls
from scipy.special import softmax

from bench._aeronet import differences, forward_errors, reference
from bench._harness import Timing, data_folder, figure, speedup, timed
from jaxinv import aerosol
from jaxinv.aerosol import _spectrum as prior
from jaxinv.aerosol._optics import integrate
from jaxinv.aerosol._retrieve import _SPHERES, DEFAULT_INDEX, METHODS
from jaxinv.core.precision import convenient
from jaxinv.io.aeronet import read_spectra


class Loop:
    """The same retrievals in NumPy and SciPy, one spectrum at a time, with analytic Jacobians.

    Its Mie tables are made beforehand and not timed, and it gives one standard error where jaxinv gives all.
    """

    @convenient
    def __init__(self, wavelength):
        radius = np.geomspace(0.05, 15, 43)
        self.distinct = np.unique(wavelength)
        self.tables = integrate(radius, self.distinct, DEFAULT_INDEX, _SPHERES)
        self.log = np.log(radius)
        step = self.log[1] - self.log[0]
        below = np.clip((np.log(0.6) - self.log) / step, -1, 1)
        self.fine = np.r_[0.5, np.ones(41), 0.5] * step * (0.5 + below - below * np.abs(below) / 2)
        ratio, size = np.meshgrid(np.linspace(-3, 3, 16), np.linspace(-3, 3, 10))
        self.offsets = np.zeros((160, 6))
        self.offsets[:, 1], self.offsets[:, 2] = ratio.ravel(), size.ravel()
        self.distance = (self.offsets**2).sum(1)
        self.shapes = np.array([self.bimodal(z, 1.0) for z in self.offsets])
        self.candidates = self.tables @ self.shapes.T
        slope = np.diff(np.eye(43), axis=0)
        precision = (step * np.eye(43) + prior._RANGE**2 / step * slope.T @ slope) / (2 * prior._RANGE)
        self.penalty = np.linalg.cholesky(precision).T
        self.taper = np.sin(np.pi * np.linspace(0.02, 0.98, 43))

    def bimodal(self, z, total, slopes=False):
        p = np.exp(prior._MEAN + prior._SPREAD * z)
        width, volume = p[3::2, None], total * p[0] / (1 + p[1]) * np.array([[1], [p[1]]])
        u = (self.log - np.log(p[2::2, None])) / width
        fine, coarse = modes = volume / (np.sqrt(2 * np.pi) * width) * np.exp(-u * u / 2)
        if not slopes:
            return fine + coarse
        by_radius, by_width = modes * u / width, modes * (u * u - 1)
        by_ratio = (coarse - p[1] * fine) / (1 + p[1])
        columns = [fine + coarse, by_ratio, by_radius[0], by_width[0], by_radius[1], by_width[1]]
        return np.array(columns).T * prior._SPREAD

    def one(self, wavelength, depth, method):
        """The fine volume and its standard error."""
        valid = np.isfinite(depth)
        wavelength, depth = wavelength[valid], depth[valid]
        weight = 1 / np.hypot(np.where(wavelength < 0.4, 0.02, 0.01), 0.02 * depth)
        rows = np.searchsorted(self.distinct, wavelength)
        matrix, data, candidates = self.tables[rows] * weight[:, None], depth * weight, self.candidates[rows]
        loose = weight / (1 + (0.03 * data) ** 2)
        overlap, power = (loose * data) @ candidates, (loose * weight) @ candidates**2
        volume = np.maximum(overlap / power, 0.1 / np.sqrt(power))
        share = volume * softmax(volume * (overlap - volume * power / 2) - self.distance / 2)
        if method == "smooth":
            guess, sensitivity = share @ self.shapes, matrix.sum(0)
            floor = prior._FLOOR * sensitivity @ guess / sensitivity.sum() * self.taper
            penalty = self.penalty / (prior._DEPARTURE * (guess + floor))
            system, row = np.vstack([matrix, penalty]), self.fine
            found = nnls(system, np.concatenate([data, penalty @ guess]))[0]
        else:
            total = share.sum()
            fit = least_squares(
                lambda z: np.concatenate([matrix @ self.bimodal(z, total) - data, z]),
                share @ self.offsets / total,
                lambda z: np.vstack([matrix @ self.bimodal(z, total, True), np.eye(6)]),
                method="lm",
            )
            found, system = self.bimodal(fit.x, total), fit.jac
            row = self.fine @ self.bimodal(fit.x, total, True)
        return self.fine @ found, np.sqrt(row @ cho_solve(cho_factor(system.T @ system), row))

    def __call__(self, wavelength, depth, method):
        return np.array([self.one(*spectrum, method) for spectrum in zip(wavelength, depth)]).T


def speed():
    year = read_spectra(data_folder() / "aerosol" / "20180101_20181231_Sao_Paulo.lev20")
    spectra, loop = (year.wavelength, year.optical_depth), Loop(year.wavelength)
    ours, peers = [], []
    for method in METHODS:
        ours.append(timed(lambda method=method: aerosol.retrieve(*spectra, method=method)))
        peers.append(timed(lambda method=method: loop(*spectra, method), repeats=0))
        speedup(f"{len(year.rows):,} spectra, {method}, over a SciPy loop", ours[-1], peers[-1], at_least=20)
        apart = np.abs(ours[-1].result.fine_volume / peers[-1].result[0] - 1).max()
        figure("  largest relative difference in fine volume", apart, at_most=1e-3)
    both = [
        Timing(sum(t.seconds for t in side), sum(t.compile for t in side), None) for side in (ours, peers)
    ]
    speedup("Both retrievals, as the command runs them", *both, at_least=20)


def accuracy():
    known = reference(data_folder())
    for wavelength, error in zip(known.wavelength, forward_errors(known)):
        figure(
            f"Forward model against AERONET, median error at {1000 * wavelength:g} nm (%)",
            100 * error,
            at_most=4,
        )
    for method in METHODS:
        volume, radius, *covered = differences(known, method=method)
        notes = [f"{share:.0%} within 2 standard errors" for share in covered]
        figure(f"Fine volume against AERONET, {method} (%)", 100 * volume, at_most=20, note=notes[0])
        figure(f"Fine effective radius against AERONET, {method} (µm)", radius, at_most=0.02, note=notes[1])


def main():
    speed()
    accuracy()


if __name__ == "__main__":
    main()
