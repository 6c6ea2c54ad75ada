"""A live page on loopback that shows the site, the track, the spectra and the health."""

from sdr_jpve.output.view.live import LiveView

__all__ = ["LiveView"]
