"""One seed gives one result anywhere, and no process outlives a fit."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import models
import numpy as np
import psutil
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import WITH_HELPERS, fit

import pymc_im as pim
from pymc_im.engine.replicates import workers

VALUES = np.random.default_rng(0).gamma(3, size=10)


@pytest.fixture(autouse=True)
def always_use_a_pool(monkeypatch):
    monkeypatch.setattr(workers, "WORTH_A_POOL", 0)


def study(**options):
    model = models.gamma(VALUES)
    settings = {"datasets": 12, "replicates": 200, "draws": 100, "target_accept": 0.95}
    hypotheses = {"peaked": model["shape"] > 2}
    return pim.calibrate(
        {"shape": 3, "scale": 1},
        hypotheses,
        model=model,
        random_seed=2,
        progressbar=False,
        **settings,
        **options,
    )


def assert_same_fit(first, second):
    for name in ("posterior", "contour", "im"):
        for key, values in first[name].data_vars.items():
            np.testing.assert_array_equal(values, second[name][key])


@pytest.mark.slow
def test_results_do_not_depend_on_where_they_run():
    model = models.gamma(VALUES)
    alone, alone_study = fit(model), study(cores=1)
    assert_same_fit(alone, fit(model, cores=2))
    with ThreadPoolExecutor(2) as threads:
        assert_same_fit(alone, fit(model, executor=threads))
    xr.testing.assert_identical(alone_study, study(cores=2))


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_though_a_worker_dies():
    model = models.gamma(VALUES)
    # Each new process would compile NUTS again.
    alone, alone_study = fit(model), study(cores=1, bayes=False)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        submit, sent = client.submit, []

        def counting(function, *arguments, **options):
            sent.extend(argument for argument in arguments if isinstance(argument, bytes))
            return submit(function, *arguments, **options)

        client.submit = counting
        assert_same_fit(alone, fit(model, executor=client.get_executor()))
        assert len(sent) == 1
        victim, killed = next(iter(client.run(os.getpid).values())), threading.Event()

        def kill_during_the_study():
            while not all(client.processing().values()):
                time.sleep(0.02)
            os.kill(victim, signal.SIGKILL)
            killed.set()

        threading.Thread(target=kill_during_the_study, daemon=True).start()
        xr.testing.assert_identical(alone_study, study(executor=client.get_executor(), bayes=False))
        assert killed.is_set()


def dying_model(should_die):
    parent = os.getpid()

    def random(mu, rng, size):
        if os.getpid() != parent and should_die():
            os.kill(os.getpid(), signal.SIGKILL)
        return rng.normal(mu, 1, size)

    with pm.Model() as model:
        logp = lambda value, mu: pm.logp(pm.Normal.dist(mu), value)  # noqa: E731
        pm.CustomDist("y", pm.Normal("mu"), logp=logp, random=random, observed=VALUES)
    return model


@pytest.mark.slow
@pytest.mark.skipif(not workers.CAN_FORK, reason="the model tells processes apart by forking")
def test_a_workers_death_leaves_nothing_behind(tmp_path):
    def once():
        first = not (tmp_path / "died").exists()
        (tmp_path / "died").touch()
        return first

    before = set(psutil.Process().children())
    with pytest.raises(RuntimeError, match="worker process died"):
        fit(dying_model(lambda: True), cores=2)
    assert set(psutil.Process().children()) <= before
    assert_same_fit(fit(dying_model(once), cores=2), fit(dying_model(once)))
    assert (tmp_path / "died").exists()
    assert set(psutil.Process().children()) <= before


INTERRUPTED = """
import numpy as np, psutil, models, support
model = models.gamma(np.arange(1.0, 200))
try:
    print("fitting", flush=True)
    support.fit(model, replicates=10**7, cores=2)
except KeyboardInterrupt:
    print("left", len(psutil.Process().children()), "then", support.quick(model,
    cores=2)["im"].attrs["replicates"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_or_a_kill_ends_the_workers(how):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED],
        env=WITH_HELPERS,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as run:
        assert run.stdout.readline() == "fitting\n"
        while len(children := psutil.Process(run.pid).children()) < 2:
            assert run.poll() is None
            time.sleep(0.05)
        (os.killpg if how == signal.SIGINT else os.kill)(run.pid, how)
        # The workers hold the pipe too, so it closes only when all have gone.
        output = run.communicate(timeout=120)[0]
    assert output == ("left 0 then 200\n" if how == signal.SIGINT else "")
    psutil.wait_procs(children, timeout=2)
    assert not any(c.is_running() and c.status() != psutil.STATUS_ZOMBIE for c in children)


SPAWNING = """
import numpy as np, psutil, pymc as pm, support
from pymc_im.engine.replicates import workers

workers.CAN_FORK, workers.WORTH_A_POOL = False, 0
print("the script runs", flush=True)

def random(mu, rng, size):
    if psutil.Process().pid != parent:
        open("seen", "w").write(" ".join(psutil.Process().cmdline()))
    return rng.normal(mu, 1, size)

parent = psutil.Process().pid
with pm.Model() as model:
    logp = lambda value, mu: pm.logp(pm.Normal.dist(mu), value)
    pm.CustomDist("y", pm.Normal("mu"), logp=logp, random=random, observed=[0.3, 1.2, 2.0])
alone, spawned = (support.fit(model, cores=cores)["contour"]["contour"] for cores in (1, 2))
print(np.array_equal(alone, spawned), "spawn_main" in open("seen").read())
"""


@pytest.mark.slow
def test_spawned_workers_give_the_same_result_in_a_script_with_no_guard(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNING)
    command = [sys.executable, "script.py"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=WITH_HELPERS, text=True)
    assert printed == "the script runs\nTrue True\n"
