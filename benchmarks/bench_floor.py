"""Against a fused C loop, and against FinancePy and PyFENG where they are installed."""

import contextlib
import ctypes
import importlib.util
import io
import pathlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import mcframe as mc
from benchmarks import cases
from benchmarks.harness import Row, race, require_agreement, speed_up
from mcframe.numerics import normal

PATHS = 2**18
PEER_PATHS = 2**15


def _compiled(folder: pathlib.Path) -> ctypes.CDLL:
    names = "CENTRE_TOP", "CENTRE_BOTTOM", "TAIL_TOP", "TAIL_BOTTOM"
    rows = (", ".join(map(repr, getattr(normal, f"_{name}"))) for name in names)
    lines = (
        f"static const double {n}[8] = {{{row}}};\n" for n, row in zip(names, rows, strict=True)
    )
    (folder / "coefficients.h").write_text("".join(lines))
    source, library = pathlib.Path(__file__).with_name("fused.c"), folder / "fused.so"
    # Linked apart, as -ffast-math at link time would change the whole process's rounding.
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", f"-I{folder}"]
    subprocess.run(["cc", *flags, "-c", source, "-o", folder / "fused.o"], check=True)
    subprocess.run(["cc", "-shared", folder / "fused.o", "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


def _in_c(function) -> tuple[float, float]:
    sums = (ctypes.c_double * 2)()
    function(ctypes.c_long(PATHS), sums)
    mean = sums[0] / PATHS
    return mean, ((sums[1] / PATHS - mean**2) / PATHS) ** 0.5


def _financepy_heston() -> float:
    with contextlib.redirect_stdout(io.StringIO()):  # It prints a banner.
        from financepy.models.heston import get_paths
    paths = get_paths(100.0, 0.05, 0.0, 0.04, 1.2, 0.04, 0.3, -0.5, 1.0, 1 / 64, PEER_PATHS, 1, 3)
    return np.exp(-0.05) * np.maximum(paths[:, -1] - 100, 0).mean()


def _pyfeng_heston() -> float:
    import pyfeng

    model = pyfeng.HestonMcAndersen2008(0.04, vov=0.3, mr=1.2, rho=-0.5, theta=0.04, intr=0.05)
    model.n_path, model.dt = PEER_PATHS, 1 / 64
    return float(np.ravel(model.price(100.0, 100.0, 1.0))[0])


def run() -> Iterator[Row]:
    asian = cases.philox_pricer(cases.BLACK_SCHOLES)
    heston = cases.philox_pricer(cases.HESTON, discretization=mc.QuadraticExponential(64))
    ours = {
        "asian": lambda: asian.price(cases.ASIAN, paths=PATHS),
        "heston": lambda: heston.price(cases.CALL, paths=PATHS),
    }
    with tempfile.TemporaryDirectory() as folder:
        library = _compiled(pathlib.Path(folder)) if shutil.which("cc") else None
        for name, steps in (("asian", 73), ("heston", 64)) if library else ():
            function = getattr(library, name)
            require_agreement(ours[name](), *_in_c(function))
            seconds = race({"ours": ours[name], "c": lambda f=function: _in_c(f)})
            row = speed_up("", seconds["ours"], seconds["c"], PATHS * steps)
            yield Row(
                f"{name.title()}: time over fused C's", row.value, at_most=1.3, detail=row.detail
            )
        if library:
            with ThreadPoolExecutor(2) as pool:
                both = lambda: list(pool.map(_in_c, [library.asian] * 2))  # noqa: E731
                seconds = race({"one": lambda: _in_c(library.asian), "two": both})
            yield Row("Fused C: two threads against one", 2 * seconds["one"] / seconds["two"])
    for name, theirs in (("FinancePy", _financepy_heston), ("PyFENG", _pyfeng_heston)):
        if importlib.util.find_spec(name.lower()):
            require_agreement(ours["heston"](), theirs(), 13 / PEER_PATHS**0.5)
            seconds = race({"ours": ours["heston"], "theirs": theirs}, rounds=3)
            scaled = seconds["theirs"] * PATHS / PEER_PATHS
            yield speed_up(
                f"Heston: one thread against {name}", scaled, seconds["ours"], PATHS * 64
            )
