from estim.cli import app

app(prog_name="estim")
