"""Schedules, calendars and day counts against QuantLib's."""

import datetime as dt

import holidays
import numpy as np
import pytest
import QuantLib as ql

import mcframe as mc

RULES = {
    "following": ql.Following,
    "modified_following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
    "modified_preceding": ql.ModifiedPreceding,
    "unadjusted": ql.Unadjusted,
}


def random_date(draw):
    date = ql.Date(1, 1, 2005) + int(draw.integers(8000))
    return ql.Date.endOfMonth(date) - int(draw.integers(3)) if draw.random() < 0.4 else date


def test_schedules_on_random_terms():
    draw, faults = np.random.default_rng(1), []
    for _ in range(1500):
        start, every = (
            random_date(draw),
            str(draw.choice(["1D", "1W", "2W", "1M", "3M", "6M", "1Y"])),
        )
        end = start + (
            ql.Period(int(draw.integers(1, 40)), ql.Months)
            if draw.random() < 0.5
            else int(draw.integers(20, 1500))
        )
        rule, back = str(draw.choice(list(RULES))), bool(draw.random() < 0.5)
        sticks = bool(every[-1] in "MY" and draw.random() < 0.5)
        generation = ql.DateGeneration.Backward if back else ql.DateGeneration.Forward
        expected = ql.Schedule(
            start, end, ql.Period(every), ql.TARGET(), RULES[rule], RULES[rule], generation, sticks
        )
        options = {
            "rule": rule,
            "stub": "short_front" if back else "short_back",
            "end_of_month": sticks,
        }
        found = mc.schedule(start.to_date(), end.to_date(), every, calendar="TARGET", **options)
        if list(found) != [date.to_date() for date in expected]:
            faults.append(
                (start, end, every, options, set(found) ^ {x.to_date() for x in expected})
            )
    assert not faults, (len(faults), faults[:4])


def test_long_stubs_tenors_and_times_of_day():
    def days(*terms, **options):
        return [f"{x:%m-%d}" for x in mc.schedule(*terms, rule="unadjusted", **options)]

    assert days("2026-01-15", "7M", "3M", stub="long_front") == ["01-15", "05-15", "08-15"]
    assert days("2026-01-15", "7M", "3M", stub="long_back") == ["01-15", "04-15", "08-15"]
    assert days("2026-01-15", "6M", "3M", stub="long_back") == ["01-15", "04-15", "07-15"]
    assert mc.schedule("2026-01-15T16:00", "1W", "1D")[2] == dt.datetime(2026, 1, 19, 16)


def test_calendars_in_every_form():
    listed = [
        x.to_date()
        for x in ql.UnitedStates(ql.UnitedStates.NYSE).holidayList(
            ql.Date(1, 1, 2026), ql.Date(31, 12, 2027)
        )
    ]
    found = {
        mc.schedule("2026-01-02", "2027-06-30", "1D", calendar=x)
        for x in ("NYSE", holidays.NYSE(), listed, list(map(str, listed)))
    }
    assert len(found) == 1
    assert dt.date(2026, 11, 26) not in found.pop()
    joined = mc.schedule("2026-04-30", "2026-05-26", "1D", calendar=["NYSE", "TARGET"])
    assert {dt.date(2026, 5, 1), dt.date(2026, 5, 25)}.isdisjoint(joined)
    with pytest.raises(mc.InputError, match="holidays from 2026 to 2027"):
        mc.schedule("2026-01-02", "3Y", "3M", calendar=listed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": "3X"}, "every must be a tenor"),
        ({"end": "2020-01-01"}, "end must be after"),
        ({"calendar": "Narnia"}, "calendar must name"),
        ({"rule": "next"}, "rule must be one of"),
    ],
)
def test_bad_terms(options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.schedule(**{"start": "2026-01-02", "end": "1Y", "every": "3M"} | options)


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("Act/Act", ql.ActualActual(ql.ActualActual.ISDA)),
        ("30E/360", ql.Thirty360(ql.Thirty360.European)),
    ],
)
def test_day_counts(name, peer):
    draw = np.random.default_rng(2)
    for start, end in (sorted([random_date(draw), random_date(draw)]) for _ in range(200)):
        market = mc.Market(0.0, valuation_date=start.to_date(), day_count=name)
        assert market.time(end.to_date()) == pytest.approx(peer.yearFraction(start, end), abs=2e-6)
