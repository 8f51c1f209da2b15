"""The Asian, Heston and a user's model against QuantLib, JAX and plain NumPy."""

from collections.abc import Iterator

import attrs

import mcframe as mc
from benchmarks import array_peers, cases, quantlib_peer
from benchmarks.harness import Row, race, require_agreement, speed_up

PATHS = 2**20
# The peers' times are linear in paths, so they run fewer and are scaled.
PEER_PATHS, ARRAY_PATHS = 2**14, 2**18
SCALES = {"QuantLib": PATHS / PEER_PATHS, "JAX": PATHS / ARRAY_PATHS, "NumPy": PATHS / ARRAY_PATHS}


def _race(name, model, product, scheme, steps, peers, targets, bias=0.0) -> Iterator[Row]:
    one, two = (cases.philox_pricer(model, n, discretization=scheme) for n in (1, 2))
    result = one.price(product, paths=PATHS)
    for peer in peers.values():
        require_agreement(result, *peer(), bias)
    ours = {
        "one": lambda: one.price(product, paths=PATHS),
        "two": lambda: two.price(product, paths=PATHS),
    }
    # JAX runs apart, because its threads go on spinning after it returns.
    seconds = race({**ours, **{name: peer for name, peer in peers.items() if name != "JAX"}})
    seconds |= race({name: peer for name, peer in peers.items() if name == "JAX"}, rounds=3)
    seconds = {name: time * SCALES.get(name, 1) for name, time in seconds.items()}
    pairs = [
        ("QuantLib", "one"),
        ("NumPy", "one"),
        ("one", "two"),
        ("QuantLib", "two"),
        ("JAX", "two"),
    ]
    for slow, fast in pairs:
        if slow in seconds:
            label = f"{name}: {fast} thread{'s' * (fast == 'two')} against {slow}"
            yield speed_up(
                label, seconds[slow], seconds[fast], PATHS * steps, targets.get((slow, fast))
            )


def time_to_error(name: str, pricer: mc.MonteCarloPricer, error: float, target: float) -> Row:
    """Time to a standard error on the Asian, against QuantLib's control variate scaled to it."""
    _, peer_error = quantlib_peer.asian(PEER_PATHS, control=True)
    # Sobol's paths double, so one seed's luck would decide the time.
    pricers = [attrs.evolve(pricer, source=attrs.evolve(pricer.source, seed=k)) for k in range(8)]

    def ours():
        return [each.price(cases.ASIAN, tolerance=error).paths for each in pricers]

    seconds = race({"ours": ours, "peer": lambda: quantlib_peer.asian(PEER_PATHS, control=True)}, 3)
    peer, mean = seconds["peer"] * (peer_error / error) ** 2, seconds["ours"] / len(pricers)
    detail = (
        f"{peer:.0f} s vs {mean:.3f} s on {sum(ours()) // len(pricers):,} paths, mean of 8 seeds"
    )
    return Row(name, peer / mean, at_least=target, detail=detail)


def run() -> Iterator[Row]:
    threads = {("one", "two"): 1.6, ("JAX", "two"): 3}
    peers = {
        "QuantLib": lambda: quantlib_peer.asian(PEER_PATHS),
        "NumPy": lambda: array_peers.numpy_asian(ARRAY_PATHS),
        "JAX": lambda: array_peers.jax_asian(ARRAY_PATHS),
    }
    targets = {("QuantLib", "one"): 40, ("QuantLib", "two"): 100, **threads}
    yield from _race("Asian", cases.BLACK_SCHOLES, cases.ASIAN, None, 73, peers, targets)
    for name, model, targets in (
        ("Heston", cases.HESTON, {("QuantLib", "one"): 30, ("QuantLib", "two"): 65, **threads}),
        ("Heston as calibrated", cases.DESK_HESTON, {}),
        ("Heston near zero variance", cases.HARD_HESTON, {}),
    ):
        peers = {
            "QuantLib": lambda model=model: quantlib_peer.heston(model, PEER_PATHS, 64),
            "JAX": lambda model=model: array_peers.jax_heston(model, ARRAY_PATHS, 64),
        }
        yield from _race(name, model, cases.CALL, mc.QuadraticExponential(64), 64, peers, targets)
    peers = {"QuantLib": lambda: quantlib_peer.european(PEER_PATHS, 64)}
    targets = {("QuantLib", "one"): 20}
    yield from _race("User's CEV", cases.CEV, cases.CALL, mc.Euler(64), 64, peers, targets, 0.02)
    default = mc.MonteCarloPricer(cases.MARKET, {"A": cases.BLACK_SCHOLES})
    yield time_to_error("Asian to 2e-4, default settings, against QuantLib", default, 2e-4, 200)
