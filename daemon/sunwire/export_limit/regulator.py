"""The export regulator: from readings to a power limit for each inverter.

A reading may be some seconds old, and nobody knows exactly how many. So it is paired with every
supply of that time, which gives a least and a most for the export to come. Only an error that is
there in each pairing is corrected, and so none is corrected twice.

The limit is 0, and the meter shows 3 kW of export, so the output is cut by about 3 kW. Two seconds
later, the meter still shows 3 kW. Paired with the supply from before the cut, that leaves no export
to come, so nothing is done. Only a reading from after the cut can lead to another.

That holds only as far as the delays are as assumed. If they are longer, the moves keep reversing,
and then more time is allowed for each. See `caution`.

The other rules, in the order in which `step` applies them:

- Leave a battery to the house. A hybrid that runs on it follows the load faster than any limit.
- Test the meter. One that does not follow the inverters is worse than none. See `meter_check`.
- Sun comes before battery. What a battery gives is room for curtailed sun. See `discharge`.
- Give a battery time. Export that it is about to take is not cut, nor the little that it aims at.
- Offer a battery more, since it only charges from export that it sees. See `battery_probe`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from sunwire.export_limit.band import Band
from sunwire.export_limit.battery_probe import REACTION_TIME, BatteryProbe, Storage
from sunwire.export_limit.caution import Caution
from sunwire.export_limit.discharge import Discharge
from sunwire.export_limit.fleet import Fleet, Limits
from sunwire.export_limit.inverter import Inverter, Leeway
from sunwire.export_limit.meter_check import MeterCheck, Verdict
from sunwire.export_limit.meter_history import MeterHistory
from sunwire.export_limit.ramp import Ramp
from sunwire.export_limit.streak import Streak
from sunwire.export_limit.suspicion import Sizes

# A move of this size stands out from the usual changes of a house's load.
_LARGE_MOVE = 0.06  # of the plant's rating
# Export that has lasted this long is no overshoot any more.
_LASTING_EXPORT = 15  # s
# The grid is at the balance point while the smoothed and the single reading are within so many
# times the slack of it. The single one has the meter's noise, and so gets twice the room.
_SMOOTH_TOLERANCE = 0.75
_SINGLE_TOLERANCE = 1.5
# While an offer awaits its answer, an error of up to so many times its size is put down to it. That
# is more than 1, since limits are rounded to the inverters' steps.
_OFFER_ALLOWANCE = 1.5
# A battery that gives more than so many widths of the band is not about to charge.
_DRAINING = 2
# An import of more than so many widths of the band is a new load, and no leftover of a cut.
_NEW_LOAD = 2


@dataclass(frozen=True)
class Moment:
    """All that is known at one step."""

    now: float
    grid: float
    grid_read_at: float
    inverters: Mapping[str, Inverter]  # These are to be limited.
    outputs: Mapping[str, float]  # These are of every inverter and battery that is polled.
    storage: Storage | None = None

    @property
    def plant_rating(self) -> float:
        return sum(each.rating for each in self.inverters.values())


class Decision(NamedTuple):
    limits: Limits
    verdict: Verdict | None = None  # The meter cannot be used, and so there are no limits.
    is_stuck_at_floor: bool = False  # The inverters go no lower, and export is still too high.


class _ExportToCome(NamedTuple):
    """What will be exported once the inverters have obeyed and the batteries have given way."""

    least: float
    most: float


class Regulator:
    def __init__(self, least_delay: float | None = None) -> None:
        self._caution = Caution()
        self._history = MeterHistory(least_delay, self._caution)
        self._meter_check = MeterCheck(self._history)
        self._probe = BatteryProbe(self._history)
        self._discharge = Discharge()
        self._ramps: dict[str, Ramp] = {}
        self._limits_before_test: Limits = {}
        self._exporting = Streak()  # The reading is above the band.

    def step(self, moment: Moment, export_limit: float) -> Decision:
        """`export_limit` is in W."""
        self._take_readings(moment)
        self._caution.relax(moment.now)
        fleet = self._follow_ramps(moment)
        self._history.add_goal(self._history.supply + fleet.change_to_come, moment.now)
        limits: Limits = {}
        if fleet.inverters and not self._meter_check.verdict:
            limits = self._decide(fleet, moment, export_limit)
        if verdict := self._meter_check.verdict:
            self._probe = BatteryProbe(self._history)  # All that it has learned is from that meter.
            return Decision({}, verdict)
        self._start_ramps(fleet, limits, moment.now)
        # A hybrid that runs on its battery is not in the fleet, and so it gets its ceiling.
        ceilings = {name: each.ceiling for name, each in moment.inverters.items()}
        is_stuck = self._is_stuck_at_floor(fleet, moment, export_limit)
        return Decision(ceilings | limits, is_stuck_at_floor=is_stuck)

    def _take_readings(self, moment: Moment) -> None:
        rating = moment.plant_rating
        self._history.add_outputs(moment.outputs, moment.now)
        self._history.add_reading(moment.grid, moment.grid_read_at, _LARGE_MOVE * rating)
        self._meter_check.reconsider(Sizes.of(rating), sum(moment.outputs.values()), moment.now)

    def _follow_ramps(self, moment: Moment) -> Fleet:
        inverters = {}
        for name, inverter in moment.inverters.items():
            if inverter.runs_on_battery:
                continue
            ramp = self._ramps.setdefault(name, Ramp())
            ramp.follow(inverter, self._caution.extra_time, moment.now)
            if inverter.is_silent:
                inverters[name] = replace(inverter, is_locked=True)  # The others make up for it.
            else:
                limit = min(inverter.limit, inverter.ceiling)
                inverters[name] = replace(inverter, limit=limit, is_moving=ramp.is_moving)
        return Fleet(inverters)

    def _start_ramps(self, fleet: Fleet, limits: Limits, now: float) -> None:
        for name, inverter in fleet.inverters.items():
            if abs(limits[name] - inverter.limit) > inverter.step / 2:
                self._ramps[name].start(inverter, limits[name], now)

    def _decide(self, fleet: Fleet, moment: Moment, export_limit: float) -> Limits:
        """A test of the meter comes first, and nothing is regulated while it lasts."""
        history = self._history
        has_storage = moment.storage is not None
        balance = self._probe.balance.point
        band = Band.of(export_limit, moment.plant_rating, has_storage, balance, history.jitter)
        self._exporting.update(-history.grid > band.top, history.read_at)
        if self._meter_check.is_testing:
            return self._continue_test(fleet, moment)
        if nudge := self._begin_test_if_suspect(fleet, moment, band):
            self._limits_before_test = fleet.limits
            return self._nudge(fleet, nudge, moment.now)
        should_give_way = fleet.is_at_rest and self._exporting.is_running
        room = self._discharge.room_for_sun(moment.storage, band.slack, should_give_way, moment.now)
        limits = fleet.limits_for(self._change_of_output(fleet, moment, band, room))
        self._watch_for_swing(fleet, fleet.watts_to(limits), band, room, moment.now)
        return limits

    def _watch_for_swing(
        self, fleet: Fleet, move: float, band: Band, room: float, now: float
    ) -> None:
        history = self._history
        export = -history.grid - room
        is_on_target = fleet.is_at_rest and abs(export - band.aim) <= band.width
        self._caution.note_reading(is_on_target, history.read_at)
        if self._probe.offered:
            self._caution.note_offer(now)
        elif abs(move) > band.width:  # A smaller one may be the answer to mere noise.
            self._caution.note_move(move, export - band.aim, now)

    def _begin_test_if_suspect(self, fleet: Fleet, moment: Moment, band: Band) -> float:
        # A nudge could not be told from a move that is under way, so then there is no leeway.
        leeway = fleet.for_nudges().leeway if fleet.is_at_rest else Leeway(0, 0)
        error = -self._history.grid - band.aim
        # An error is no sign of a reversed meter while the inverters can correct much of it.
        if not fleet.is_at_rest or fleet.leeway.allows(-error / 2):
            error = 0
        sizes = Sizes.of(moment.plant_rating)
        return self._meter_check.begin_test_if_suspect(
            sizes, leeway, error, fleet.all_wear, moment.now
        )

    def _continue_test(self, fleet: Fleet, moment: Moment) -> Limits:
        nudge = self._meter_check.continue_test(Sizes.of(moment.plant_rating), moment.now)
        if self._meter_check.is_testing:
            return self._nudge(fleet, nudge, moment.now)
        return {
            name: min(self._limits_before_test.get(name, each.limit), each.ceiling)
            for name, each in fleet.inverters.items()
        }

    def _nudge(self, fleet: Fleet, nudge: float, now: float) -> Limits:
        self._probe.withdraw_offer()  # The nudge would pass for the battery's answer.
        limits = fleet.for_nudges().limits_for(nudge)
        self._caution.note_nudge(fleet.watts_to(limits), nudge, now)
        return limits

    def _change_of_output(self, fleet: Fleet, moment: Moment, band: Band, room: float) -> float:
        """Returns by how many W the inverters' output should change.

        `room` is the batteries' discharge that the sun can replace.
        """
        export = self._export_to_come(fleet, room)
        self._watch_batteries(fleet, moment, band)
        allowance = _OFFER_ALLOWANCE * self._probe.offered
        if export.least > band.top + allowance:
            return self._cut(export.least, fleet, moment, band)
        if export.most < band.bottom - allowance:
            return self._raise(export.most, fleet, band)
        return self._offer_to_battery(fleet, moment, band)

    def _export_to_come(self, fleet: Fleet, room: float) -> _ExportToCome:
        history = self._history
        expected = history.supply + fleet.change_to_come
        # The reading may be of any of these supplies. The higher that was, the less is yet to come.
        # An inverter may have reached a goal that it has not told of yet, so those count too.
        since = history.shows_from
        supplies = [*history.supplies_since(since), *history.goals_since(since)]
        return _ExportToCome(
            least=expected - max(supplies) - history.grid - room,
            most=expected - min(supplies) - history.grid - room,
        )

    def _watch_batteries(self, fleet: Fleet, moment: Moment, band: Band) -> None:
        history, probe, now = self._history, self._probe, moment.now
        is_at_balance = (
            fleet.is_at_rest
            and abs(history.smooth_grid - probe.balance.point) <= _SMOOTH_TOLERANCE * band.slack
            and abs(history.grid - probe.balance.point) <= _SINGLE_TOLERANCE * band.slack
        )
        is_unlimited = not fleet.is_curtailed and fleet.output > band.slack
        probe.watch(is_at_balance, is_unlimited, now)
        probe.watch_charge(moment.storage, fleet.is_curtailed)
        if fleet.is_at_rest:
            probe.judge_offer(moment.storage, fleet.generation, fleet.all_wear, now)

    def _cut(self, export: float, fleet: Fleet, moment: Moment, band: Band) -> float:
        """Returns the change that takes this export to the aim, unless it is a battery's matter."""
        probe = self._probe
        # What a polled battery does is known at once. Of a hidden one, only a new reading tells.
        known_until = moment.now if moment.storage else self._history.taken_at
        is_new = self._exporting.seconds(known_until) < REACTION_TIME
        if is_new and probe.may_absorb(moment.storage):
            return 0
        probe.note_cut()
        # Export that stays because the inverters can go no lower says nothing about a battery.
        can_cut = fleet.leeway.down > band.slack
        if can_cut and probe.is_batterys_aim(band.slack):
            return 0
        return band.aim - export

    def _raise(self, export: float, fleet: Fleet, band: Band) -> float:
        """Returns the change that takes this export to the aim."""
        probe = self._probe
        probe.withdraw_offer()
        probe.balance.forget_cuts()
        change = band.aim - export
        # A battery may have covered most of a new load, and so can take more again. Where writes
        # wear, that chance is not worth two of them.
        if change > _NEW_LOAD * band.width and not fleet.all_wear:
            probe.end_rest()
        return change

    def _offer_to_battery(self, fleet: Fleet, moment: Moment, band: Band) -> float:
        storage = moment.storage
        is_draining = storage is not None and storage.discharge > _DRAINING * band.width
        # While the reading still shows export, nobody knows whether the last cut was enough.
        is_settled = fleet.is_at_rest and not self._exporting.is_running
        if is_draining or not fleet.is_curtailed or not is_settled:
            return 0
        return self._probe.make_offer(storage, fleet.generation, moment.plant_rating, moment.now)

    def _is_stuck_at_floor(self, fleet: Fleet, moment: Moment, export_limit: float) -> bool:
        if self._exporting.seconds(moment.now) <= _LASTING_EXPORT or not fleet.rests_at_floor:
            return False
        # On an unproven meter, a large excess may be a reversed sign, and not the floor's fault.
        excess = -self._history.grid - export_limit
        return self._history.is_proven or excess < _LARGE_MOVE * moment.plant_rating
