from l0torch.cli.main import run

run()
