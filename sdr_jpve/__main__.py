"""`python -m sdr_jpve` is `sdr-jpve`."""

from sdr_jpve.cli import main

if __name__ == "__main__":
    main()
