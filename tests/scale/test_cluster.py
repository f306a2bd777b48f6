"""A real Dask scheduler and two worker processes, all on the loopback interface."""

import operator
import os
import pickle
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import mslt
from mslt.core import cluster, parallel
from mslt.inputs.streaming import partitioning as dealing
from mslt.io import datasets

HOST = "127.0.0.1"
DRAWS = "--draws 20 --seed 1"
CROSS_SECTION = (
    "cross-section nmes1988.csv --state adl --unhealthy limited --formula age "
    "--mortality us_qx_2014_sex.csv --mortality-where sex=female --seed 1"
)


def local_scheduler():
    return LocalCluster(
        n_workers=0,
        host=HOST,
        dashboard_address=f"{HOST}:0",
        scheduler_kwargs={"dashboard": False},
    )


@pytest.fixture(scope="module")
def client():
    with local_scheduler() as scheduler, Client(scheduler, set_as_default=False) as connected:
        yield connected


@pytest.fixture(scope="module")
def workers(client, tmp_path_factory):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"]
    command += [
        "--no-nanny",
        "--nthreads",
        "1",
        "--local-directory",
        tmp_path_factory.mktemp("dask"),
    ]
    environment = os.environ | {"PYTHONPATH": str(Path(mslt.__file__).parents[1])}
    started = [subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) for _ in "ab"]
    try:
        client.wait_for_workers(2, timeout=120)
        by_id = {process.pid: process for process in started}
        yield {address: by_id[pid] for address, pid in client.run(os.getpid).items()}
    finally:
        for process in started:
            process.kill()
            process.wait()


@pytest.fixture
def sent(monkeypatch, workers):
    """The names of the functions that have gone to the cluster."""
    names, map_on = set(), cluster.map_on

    def recorded(client, work, tasks, advance):
        inner = work.args[1]
        # Every bootstrap goes through one driver, which repeats its statistic.
        for each in (inner, getattr(inner, "statistic", inner)):
            function = getattr(each, "func", each)
            names.add(getattr(function, "__name__", type(function).__name__))
        return map_on(client, work, tasks, advance)

    monkeypatch.setattr(cluster, "map_on", recorded)
    return names


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    mslt.datasets.copy(folder)
    for name in ("panel", "visits", "spells"):
        rows = pd.read_csv(folder / f"{name}.csv").query("id <= 800")
        rows.to_csv(folder / f"{name}.csv", index=False)
    pd.read_csv(folder / "panel.csv").sort_values("age").to_parquet(
        folder / "panel.parquet", row_group_size=500
    )
    return folder


@pytest.fixture(autouse=True)
def _among_examples(examples, monkeypatch):
    monkeypatch.chdir(examples)
    monkeypatch.setattr(datasets, "BATCH_ROWS", 1000)
    monkeypatch.setattr(dealing, "PART_ROWS", 1500)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("command", "functions"),
    [
        (f"rates rates.csv --by sex {DRAWS}", ""),
        ("probabilities probabilities.csv --by sex --measure reward --rewards rewards.csv", ""),
        ("durations durations.csv --radix single", ""),
        ("birth-death rates.csv --by sex", ""),
        ("sullivan prevalence.csv --by sex", ""),
        (f"spells spells.csv --ages 70:90 --width 5 {DRAWS}", "_Replicator"),
        (f"spells spells.csv --ages 75 --until 85 --method aalen-johansen {DRAWS}", "_Replicator"),
        (
            f"spells spells.csv --ages 70:90 --max-duration 2 --first-spell new {DRAWS}",
            "_Replicator",
        ),
        (f"panel panel.csv --formula age --interval bootstrap {DRAWS}", "_refit_batch _moved"),
        (f"panel panel.csv --formula age+sex --interval bayes --average {DRAWS}", "log_posterior"),
        (
            f"panel panel.parquet --stream --where age>71 {DRAWS}",
            "_tally_piece _deal _run _by_stratum",
        ),
        (f"spells spells.csv --stream --width 5 {DRAWS}", "_deal _run _few_rows"),
        (f"hazards visits.csv --formula age --interval bootstrap {DRAWS}", "_refit"),
        (f"{CROSS_SECTION} --draws 40", "log_density"),
        slow(f"hazards visits.csv --formula age --embedded 12 --interval bayes {DRAWS}", ""),
        slow(f"{CROSS_SECTION} --draws 40 --sampler gibbs", "_gibbs_segment"),
    ],
)
def test_commands_print_what_they_do_on_one_machine(cli, client, sent, command, functions):
    alone = cli(*command.split(), "--format", "csv")
    assert (alone.status, sent) == (0, set()), alone.err
    assert (
        cli(*command.split(), "--format", "csv", "--scheduler", client.scheduler.address) == alone
    )
    assert sent >= {"_summarise_chunk", *functions.split()}


def test_tasks_run_in_the_workers_and_come_back_in_order(client, workers):
    with parallel.on_cluster(client):
        assert parallel.map_tasks(abs, range(0, -101, -1)) == list(range(101))
        places = parallel.map_tasks(operator.call, [os.getpid] * 32)
    assert set(places) <= {process.pid for process in workers.values()}


def test_a_table_keeps_its_client_while_that_is_open(client, sent, tmp_path):
    settings = {"by": "sex", "draws": 50, "seed": 1}
    expected = mslt.from_rates("rates.csv", **settings).expectancy()
    with Client(client.scheduler.address, set_as_default=False) as own:
        table = mslt.from_rates("rates.csv", client=own, **settings)
        table.save(tmp_path / "table.mslt")
        sent.clear()
        for copy in (mslt.load(tmp_path / "table.mslt"), pickle.loads(pickle.dumps(table))):
            pd.testing.assert_frame_equal(copy.expectancy(), expected)
        assert not sent
        assert table.expectancy().equals(expected)
        assert sent == {"_summarise_chunk"}
    sent.clear()
    assert table.expectancy().equals(expected)
    assert not sent
    for wrong in (own, client.scheduler.address):
        with pytest.raises(mslt.MsltError, match="must be an open"):
            mslt.from_rates("rates.csv", client=wrong, **settings)


def test_a_worker_s_refusal_is_the_usual_message(cli, client, workers, tmp_path):
    rows = pd.read_csv("panel.csv")
    pd.concat([rows, rows[:1].assign(state="elsewhere")]).to_parquet(tmp_path / "bad.parquet")
    run = cli(
        "panel", tmp_path / "bad.parquet", "--stream", "--scheduler", client.scheduler.address
    )
    assert run.refused(f"rows 1, {len(rows) + 1}", "differ in state")


def test_a_worker_with_another_version_is_refused(cli, client, workers, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    run = cli("rates", "rates.csv", "--by", "sex", "--scheduler", client.scheduler.address)
    assert run.refused("needs mslt 0.0.0")


def test_no_scheduler_and_no_workers_are_refused(cli, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 1)
    command = "rates", "rates.csv", "--by", "sex", "--scheduler"
    with socket.socket() as silent:
        silent.bind((HOST, 0))
        run = cli(*command, f"tcp://{HOST}:{silent.getsockname()[1]}")
    assert run.refused("No Dask scheduler answers")
    with local_scheduler() as empty:
        run = cli(*command, empty.scheduler_address)
    assert (run.status, run.out, "has no workers" in run.err) == (2, "", True)


def test_losing_a_worker_in_mid_run_changes_nothing(client, workers):
    """This comes last, since it leaves one worker."""

    def fit(client):
        settings = {"interval": "bootstrap", "draws": 600, "seed": 1, "stream": True}
        model = mslt.fit_panel("panel.parquet", "age + sex", client=client, **settings)
        return model.life_table(by="sex", client=client).expectancy()

    address, victim = next(iter(workers.items()))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(fit, client)
        while not client.processing()[address]:
            assert not running.done(), running.result()
            time.sleep(0.002)
        victim.kill()
        assert not running.done()
        spread = running.result()
    assert address not in client.nthreads()
    pd.testing.assert_frame_equal(spread, fit(None), check_exact=True)
