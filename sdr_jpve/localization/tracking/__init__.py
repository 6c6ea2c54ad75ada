"""The recursive localizer: a bank of Kalman filters, its start, and a smoother."""
