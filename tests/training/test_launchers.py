import csv
import os
import signal
import socket
import subprocess
import sys
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import pytest
import safetensors.torch
import torch

import l0torch as l0
from l0torch.cli import ranks
from l0torch.cli import train as command
from l0torch.cli.main import main
from l0torch.slurm import srun_task
from l0torch.training import PatchDataModule, RestorationModule
from tests.training.conftest import TINY, trainer

TORCHRUN = (
    "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d "
    "--rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
)


@pytest.fixture(autouse=True)
def workplace(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)


def train(name, *flags):
    return main(
        ["train", "photos", "-o", name, "--steps", "7", "--checkpoint-every", "3", *TINY, *flags]
    )


def weights(name):
    return l0.UnrolledEPIHT.load(name).state_dict()


def train_alone_on_both_batches():
    alone = l0.UnrolledEPIHT.load("start")
    alone.trained_for = None
    data = PatchDataModule("photos", 24, 2, tasks={"deblur": 7, "denoise": 3}, batches_per_epoch=6)
    run = trainer(max_steps=3, accumulate_grad_batches=2, limit_val_batches=0)
    run.fit(RestorationModule(alone), data)
    alone.save("alone")


@cache
def weights_trained_alone(start):
    """Train once for all launchers, which begin with the same bytes, ``start``.

    In a new process too: kernels compiled in this one round differently from cached ones, which
    is enough to carry a coefficient over its hard threshold.
    """
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(train_alone_on_both_batches).result(600)
    return weights("alone")


def under_srun(command):
    """Run two tasks with the variables that srun sets, and return what they print."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    start = partial(subprocess.Popen, command, stdout=subprocess.PIPE, text=True)
    tasks = [start(env=os.environ | as_srun_task(rank, port)) for rank in range(2)]
    try:
        return "".join(task.communicate(timeout=300)[0] for task in tasks)
    finally:
        for task in tasks:
            task.kill()


@pytest.mark.parametrize(("launcher", "flags"), [("", "--devices 2"), (TORCHRUN, ""), ("", "")])
def test_two_processes_train_as_one_does_on_both_their_batches(launcher, flags):
    """They also get past checkpoints, once with a progress bar, whose logging could hang them."""
    assert train("start", "--steps", "1", "--learn", "thresholds,theta") == 0
    line = f"{launcher} -m l0torch train photos -o model --steps 3 --weights start {flags}"
    settings = [flag for flag in TINY if not (flags and flag == "-q")]
    line = [*line.split(), "--checkpoint-every", "1", *settings]
    run = partial(subprocess.check_output, text=True, timeout=600)
    printed = (run if launcher or flags else under_srun)([sys.executable, *line])
    assert printed.count("Saved") == 1
    alone = weights_trained_alone(safetensors.torch.save(weights("start")))
    torch.testing.assert_close(weights("model"), alone, atol=2e-4, rtol=0)
    with next(Path("model.run").rglob("metrics.csv")).open() as file:
        rows = list(csv.DictReader(file))
    assert any(row["val_psnr"] for row in rows)
    assert sum(bool(row["train_psnr"]) for row in rows) == 3


@pytest.fixture
def signalled(monkeypatch):
    def train_until(number, name):
        def step(self, batch, index, original=RestorationModule.training_step):
            if self.global_step == 4:
                signal.raise_signal(number)
            return original(self, batch, index)

        with monkeypatch.context() as patch:
            patch.setattr(RestorationModule, "training_step", step)
            return train(name)

    return train_until


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_a_checkpoint_and_a_failing_code(signalled, number, capsys):
    before = signal.getsignal(number)
    assert signalled(number, "cut") == 128 + number
    (message,) = capsys.readouterr().err.splitlines()
    assert "step 5" in message and not Path("cut").exists()
    assert signal.getsignal(number) == before
    assert train("cut", "--resume") == train("whole") == 0
    torch.testing.assert_close(weights("cut"), weights("whole"))


@pytest.mark.skipif(os.name != "posix", reason="needs SIGUSR1")
def test_under_slurm_a_job_requeues_itself_and_no_other_run_gets_its_weights(
    signalled, monkeypatch
):
    assert train("whole") == train("other", "--seed", "5") == 0
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    for name, value in {
        "NTASKS": 1,
        "JOB_NAME": "a",
        "JOB_ID": 41,
        "PROCID": 0,
        "LOCALID": 0,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert signalled(signal.SIGUSR1, "cut") > 0
    assert Path("asked").read_text() == "requeue 41\n"
    assert train("beside", "--seed", "5") == train("cut") == 0
    torch.testing.assert_close(weights("beside"), weights("other"))
    torch.testing.assert_close(weights("cut"), weights("whole"))
    assert train("cut") == 1


def test_a_gpus_index_reaches_the_trainer(monkeypatch):
    monkeypatch.setattr(command, "device_for", torch.device)
    options = command.hardware_for(Namespace(device="cuda:1", devices=1, nodes=1))
    assert (options["accelerator"], options["devices"]) == ("cuda", [1])


def as_srun_task(rank, port):
    names = {"JOB_ID": 7, "JOB_NAME": "bash", "NTASKS": 2, "STEP_NUM_TASKS": 2, "PROCID": rank}
    names |= {"LOCALID": rank, "STEP_NODELIST": "127.0.0.1"}
    return {f"SLURM_{name}": str(value) for name, value in names.items()} | {"MASTER_PORT": port}


def test_srun_shares_out_files_but_a_batch_script_does_not(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert ranks.own_items("abcde") == "abcde"
    for name, value in as_srun_task(1, "0").items():
        monkeypatch.setenv(name, value)
    assert ranks.own_items("abcde") == "bd"


@pytest.mark.parametrize(
    ("tasks", "rank", "cause"), [("two", "0", "whole number"), ("2", "2", "is only 2")]
)
def test_bad_slurm_variables_are_named(tasks, rank, cause, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
    monkeypatch.setenv("SLURM_PROCID", rank)
    with pytest.raises(ValueError, match=cause):
        srun_task()
