"""A channel estimator of your own, drawn beside ours and the bound in results/channel.png."""

import math
import sys
from functools import partial

import numpy as np

import sdr_jpve as jpve


class Esprit:
    """ESPRIT separates the two delays, and a search that zooms in finds the rest of each path."""

    def __init__(self, config):
        self.layout, self.response = config.layout, partial(jpve.panel_response, config)
        self.feed_m = math.dist(config.base_station.position_m, config.ris.position_m)

    def measure(self, grid):
        basis = np.linalg.svd(grid.values, full_matrices=False)[0][:, :2]
        steps = np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:])
        steps = steps[np.argsort(-np.angle(steps))]  # the direct path is the shorter
        ranges_m = grid.range_offset_m - np.angle(steps) / (2 * np.pi) * self.layout.range_wrap_m
        direct, reflected = np.linalg.pinv(np.vander(steps, len(basis), True).T) @ grid.values
        rate_mps, _ = self.search(grid, direct, lambda _: np.ones((1, len(direct))))
        panel_mps, cosines = self.search(grid, reflected, self.response)
        paths = [(ranges_m[0], rate_mps), (ranges_m[1] - self.feed_m, panel_mps, *cosines)]
        return jpve.make_measurement(grid, paths, stds=[(0.2, 0.05), (0.06, 0.05, 4e-4, 4e-4)])

    def search(self, grid, pilots, response):
        rate_mps, cosines, line = 0.0, np.zeros(2), np.linspace(-1, 1, 21)
        for reach in 4.0 ** -np.arange(7):
            rates_mps = rate_mps + 60 * reach * line
            directions = cosines + reach * np.dstack(np.meshgrid(line, line)).reshape(-1, 2)
            cycles = np.outer(self.layout.pilot_times_s, rates_mps) / self.layout.wavelength_m
            codes = response(directions)
            fits = abs(codes.conj() * pilots @ np.exp(-2j * np.pi * cycles))
            fits /= np.linalg.norm(codes, axis=1, keepdims=True)
            row, column = np.unravel_index(fits.argmax(), fits.shape)
            rate_mps, cosines = rates_mps[column], directions[row]
        return grid.rate_offset_mps + rate_mps, cosines


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 100
    jpve.study("channel", "results", methods=[f"{__file__}:Esprit"], trials=trials)
