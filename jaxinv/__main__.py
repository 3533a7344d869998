from jaxinv.cli import run

run()
