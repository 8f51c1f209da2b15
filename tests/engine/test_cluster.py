"""Real worker processes, on this machine's loopback address."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import pytest
import QuantLib as ql

import mcframe as mc
from mcframe.engine import remote
from tests.support import CALL, ROOT, one_asset

ASIAN = mc.Asian("A", mc.Call(100), [0.5, 1.0])
BERMUDAN = mc.Bermudan("A", mc.Put(100), [0.5, 1.0])
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "n_workers": 2}
# Dask leaves sockets and files for the garbage collector when a worker is killed.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(**LOCAL) as cluster, distributed.Client(cluster) as client:
        yield client


def test_prices_portfolios_greeks_and_early_exercise_are_bit_identical(client):
    here, there = one_asset(workers=1), one_asset(executor=client)
    book = {"asian": ASIAN, "lambda": mc.European("A", lambda s: s**2, 1.0), "bermudan": BERMUDAN}
    assert there.price(ASIAN, tolerance=5e-4) == here.price(ASIAN, tolerance=5e-4)
    assert dict(there.price_many(book, paths=2**18)) == dict(here.price_many(book, paths=2**18))
    ours, theirs = (pricer.greeks(ASIAN, paths=2**17) for pricer in (here, there))
    assert (theirs.sensitivities, theirs.gamma) == (ours.sensitivities, ours.gamma)
    sizes = {"paths": 2**16, "outer_paths": 64, "inner_paths": 64}
    assert there.price_bounds(BERMUDAN, **sizes) == here.price_bounds(BERMUDAN, **sizes)


def test_exposure_is_bit_identical(client):
    book = {"asian": ASIAN, "put": mc.Bermudan("A", mc.Put(100), [0.5, 1.0])}
    here, there = (
        one_asset(**x).exposure(book, [0.25, 0.75], paths=2**12).to_dict()
        for x in ({"workers": 1}, {"executor": client})
    )
    assert here == there


def test_a_worker_killed_mid_run_changes_nothing(client):
    victims = list(client.run(os.getpid).values())[:1]

    def kill_once(result):
        if victims and result.paths >= 2**17:
            os.kill(victims.pop(), signal.SIGKILL)

    result = one_asset(executor=client).price(ASIAN, paths=2**21, progress=kill_once)
    assert not victims
    assert result == one_asset(workers=1).price(ASIAN, paths=2**21)


SCRIPT = """
import attrs, distributed, numpy as np, mcframe as mc

@attrs.frozen
class Mine(mc.DiffusionModel):
    vol: float
    def drift(self, t, x, market):
        return market.carry * x
    def diffusion(self, t, x, market):
        return self.vol * x

if __name__ == "__main__":
    @attrs.frozen
    class OnlyHere(mc.Product):
        def cashflows(self, path):
            yield 0.1, np.maximum(path.spot("A", 0.1) - 100, 0)

    pricer = mc.MonteCarloPricer(mc.Market(0.05, {"A": mc.Asset(100)}), {"A": Mine(0.2)}, workers=1)
    with distributed.LocalCluster(**%r) as cluster, distributed.Client(cluster) as client:
        print(attrs.evolve(pricer, executor=client).price(OnlyHere()) == pricer.price(OnlyHere()))
"""


@pytest.mark.slow
def test_classes_defined_in_a_script(tmp_path):
    pytest.importorskip("distributed")
    (script := tmp_path / "job.py").write_text(SCRIPT % LOCAL)
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=300, cwd=ROOT
    )
    assert done.stdout == "True\n", done.stderr


def test_a_worker_says_what_it_could_not_load(client, tmp_path, monkeypatch):
    (tmp_path / "only_on_the_client.py").write_text("def payoff(level):\n    return level\n")
    monkeypatch.syspath_prepend(tmp_path)
    product = mc.European("A", __import__("only_on_the_client").payoff, 1.0)
    client.wait_for_workers(2)
    client.run(
        lambda folder: sys.path.remove(folder) if folder in sys.path else None, str(tmp_path)
    )
    with pytest.raises(mc.SimulationError, match=r"could not load.*only_on_the_client"):
        one_asset(executor=client).price(product)


def test_a_pool_of_processes_gives_the_same_bits():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert one_asset(executor=pool).price(BERMUDAN) == one_asset().price(BERMUDAN)


@attrs.define
class Forgetful(Executor):
    """Runs each call at once, keeps the bytes that it was sent, and can lose its worker."""

    restart_at: int = -1
    sent: list = attrs.Factory(list)
    unread: int = 0
    most_unread: int = 0

    def submit(self, function, *args):
        if len(self.sent) in (0, self.restart_at):
            remote._loaded.clear()
        self.sent.append(len(pickle.dumps(args)))
        self.unread += 1
        self.most_unread = max(self.most_unread, self.unread)
        future, value = Future(), function(*args)

        def result():
            self.unread -= 1
            return value

        future.result = result
        return future


def test_the_set_up_is_sent_once_and_few_blocks_are_in_flight():
    executor = Forgetful()
    one_asset(executor=executor, workers=1).price(ASIAN, paths=2**20)
    assert (len(executor.sent), executor.most_unread) == (18, 3)
    assert max(executor.sent[1:]) < 150 < executor.sent[0]


def test_a_worker_that_lacks_the_set_up_gets_it_again():
    assert one_asset(executor=Forgetful(restart_at=2), workers=1).price(
        ASIAN, paths=2**18
    ) == one_asset().price(ASIAN, paths=2**18)


def test_what_cannot_be_pickled_is_refused_but_runs_on_threads():
    curve = ql.FlatForward(ql.Date(1, 1, 2025), 0.05, ql.Actual365Fixed())
    with pytest.raises(mc.InputError, match="picklable"):
        one_asset(rate=curve, executor=Forgetful()).price(CALL)
    with ThreadPoolExecutor(2) as pool:
        assert one_asset(rate=curve, executor=pool).price(CALL) == one_asset(rate=curve).price(CALL)


def test_abandoned_blocks_stop_at_their_next_step():
    steps, failed = [], threading.Event()

    class Failing(mc.Euler):
        def step(self, model, state, step):
            if len(state) > 100 and step.index == 3 and step.uniform(0)[0] == first:
                failed.set()
                raise KeyboardInterrupt
            if len(state) > 100 and step.index == 5:
                failed.wait()
            steps.append(step.index)
            return super().step(model, state, step)

    first = mc.Philox().uniforms(range(1), range(20_003, 20_004)).item()
    with pytest.raises(KeyboardInterrupt):
        one_asset(discretization=Failing(20_000), source=mc.Philox(), workers=2).price(CALL)
    assert max(steps) < 10_000


@attrs.frozen
class Failing(mc.Product):
    def cashflows(self, path):
        spot = path.spot("A", 1.0)
        if len(spot) > 10_000:
            raise LookupError("no fixing in", threading.Lock())
        yield 1.0, spot


def test_a_failed_run_keeps_its_errors_class_and_leaves_nothing_behind(client):
    for _ in range(3):
        with pytest.raises(mc.SimulationError, match="no fixing"):
            one_asset(executor=client).price(Failing())
    for _ in range(100):
        if not client.cluster.scheduler.tasks:
            break
        threading.Event().wait(0.05)
    assert not client.cluster.scheduler.tasks


def test_max_seconds_holds_with_no_workers():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        **LOCAL | {"n_workers": 0, "dashboard_address": "127.0.0.1:0"}
    )
    with (
        cluster,
        distributed.Client(cluster) as empty,
        pytest.raises(mc.SimulationError, match="no worker"),
    ):
        one_asset(executor=empty).price(CALL, max_seconds=0.2)


def test_blocks_in_flight_follow_a_growing_pool():
    from mcframe.engine.runner import _in_order

    submitted, limit = [], [2]

    def submit(block):
        submitted.append(block)
        future = Future()
        future.set_result(block)
        return future

    results = _in_order(
        remote.Dispatch(submit), (range(k, k + 1) for k in range(100)), lambda: limit[0]
    )
    assert (next(results), len(submitted)) == (range(1), 2)
    limit[0] = 30
    assert (next(results), len(submitted)) == (range(1, 2), 31)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000", "a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, float("inf")),
    ],
)
def test_a_containers_quota_is_read(tmp_path, files, quota):
    from mcframe.engine.runner import cpu_quota

    for name, text in {"listing": "0::/a/b", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(str(tmp_path), str(tmp_path / "listing")) == quota
