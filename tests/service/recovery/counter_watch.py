"""Watches each published counter, and compares it with the energy that was really made."""

from sunwire.schema.keys import continued

_RESOLUTION = 260  # Wh; two Conexts count in hundreds, and a poll may be 5 s old


class CounterWatch:
    def __init__(self, world, inverters):
        self.faults = []
        self._world = world
        self._inverters = inverters
        self._last = {}  # each counter's last value and its date, by topic and key
        self._anchors = {}  # its value and the truth, when all was last known to be counted
        self._has_lost_nothing = False  # since then
        self._lost = 0  # Wh that were made and not counted; a stale file may yet bring them in
        world.broker.watchers.append(self._see)

    def forget(self, prefix="", suffix=""):
        """Nobody remembers these counters, or they are no longer published."""
        for table in (self._last, self._anchors):
            for topic, key in [*table]:
                if topic.startswith(prefix) and key.endswith(suffix):
                    del table[topic, key]

    def excuse_loss(self):
        self._has_lost_nothing = False

    def all_is_counted(self, names):
        """Call this when every unit has been read since it last made a leap."""
        for name in names:
            state, topic = self._world.state(name), f"{self._world.base}/{name}/state"
            for key in self._keys(name):
                value, truth = continued(state, key), self._truth(key)
                if value is None:
                    self.faults.append(f"{topic} has no {key}")
                    continue
                is_whole = name in ("site", "meter") and not key.endswith("_today")
                if is_whole and (topic, key) in self._anchors:
                    self._check_progress(topic, key, value, truth)
                self._anchors[topic, key] = (value, truth)
        self._has_lost_nothing = True
        # Counters under a base topic that was left are not kept up with the truth.
        base = f"{self._world.base}/"
        self._anchors = {name: it for name, it in self._anchors.items() if name[0].startswith(base)}

    def _check_progress(self, topic, key, value, truth):
        value_then, truth_then = self._anchors[topic, key]
        missing = (truth - truth_then) - (value - value_then)
        if missing > _RESOLUTION and self._has_lost_nothing:
            self.faults.append(f"{topic} {key} has not counted {missing}")
        elif key == "pv_energy" and not self._has_lost_nothing:
            self._lost += max(missing, 0)

    def _see(self, topic, state):
        if not (topic.endswith("/state") and state):
            return
        for key in self._keys(topic.split("/")[-2]):
            if (value := continued(state, key)) is None:
                continue
            last, last_day = self._last.get((topic, key), (0, None))
            day = self._world.date()
            if value < last - 0.01 and not (key.endswith("_today") and day != last_day):
                self.faults.append(f"{topic} {key} fell from {last} to {value}")
            self._last[topic, key] = (value, day)
            if (topic, key) in self._anchors:
                value_then, truth_then = self._anchors[topic, key]
                made = self._truth(key) - truth_then
                if value - value_then > made + self._lost + _RESOLUTION:
                    self.faults.append(f"{topic} {key} leapt by {value - value_then}, not {made}")

    def _keys(self, name):
        if name == "site":
            return ("pv_energy", "pv_energy_today", "energy_import")
        return ("energy_import",) if name == "meter" else ("energy_total",)

    def _truth(self, key):
        if key == "energy_import":
            return self._world.plant.imported
        return sum(unit.source.energy for unit in self._inverters)
