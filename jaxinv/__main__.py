"""Lets `python -m jaxinv` run the same command line as `jaxinv`."""

from jaxinv.cli import run

run()
