from estim.cli import start

start()
