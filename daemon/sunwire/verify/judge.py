"""All passive checks of a device or the site, with the cure for what is wrong.

One false value spoils several checks, and each has its suspects. The likeliest is the one that most
of them name, and that no other check has proved right.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from sunwire.config.model import SITE, Config
from sunwire.schema import fields
from sunwire.schema.device import INVERTERS
from sunwire.verify.agreement import judge_relation
from sunwire.verify.checks import REVERSED, Check, Fault, Finding, Verdict, listed
from sunwire.verify.counters import judge_counter
from sunwire.verify.house import judge_house
from sunwire.verify.level import judge_level
from sunwire.verify.ranges import judge_ranges
from sunwire.verify.relations import relations_of
from sunwire.verify.trace import Trace

_REPORT = "Otherwise please report this, with `sunwire verify --report FILE`."
_NO_SUSPECT = (
    "One of these is read from the wrong place. Compare them with the device's display, and in a "
    f"map of your own check their `address`, `type` and `scale`. {_REPORT}"
)


def judge_device(device_id: str, trace: Trace) -> list[Check]:
    possible = [
        *judge_ranges(trace),
        *(judge_relation(each, trace) for each in relations_of(trace)),
        *(judge_counter(key, trace) for key in sorted(trace.columns, key=fields.position)),
        judge_level(trace),
    ]
    findings = [each for each in possible if each]
    ruled_out = _ruled_out(findings)
    findings = [_without(ruled_out, each) for each in findings]
    votes = Counter(fault for each in findings for fault in each.suspects)
    accused = {fault.key for each in findings for fault in _likeliest(each, votes)}
    if len(accused) == 1:
        # That a false value has one thing right, or has yet to be tested, is of no interest.
        findings = [
            it for it in findings if it.verdict is Verdict.WRONG or accused.isdisjoint(it.keys)
        ]
    return [_check(device_id, _with_cure(each, votes)) for each in findings]


def _ruled_out(findings: Sequence[Finding]) -> set[Fault]:
    """Values also agree if they are all off by the same factor, which other checks then suspect."""
    suspected = {fault for each in findings for fault in each.suspects}
    ruled_out = set()
    for finding in findings:
        shared = Counter(fault.factor for fault in suspected.intersection(finding.rules_out))
        ruled_out |= {fault for fault in finding.rules_out if shared[fault.factor] < 2}
    return ruled_out


def judge_site(config: Config, traces: Mapping[str, Trace], others: Sequence[Check]) -> list[Check]:
    """`others` are the checks of its devices."""
    site = config.site
    if site is None or not (site.table.grid_meter or site.table.grid_topic):
        return _without_grid(config, traces)
    members = {name: trace for name, trace in traces.items() if name != SITE and site.role(name)}
    for check in others:
        is_of_member = check.device in members and "ac_power" in check.keys
        if is_of_member and check.verdict is Verdict.WRONG:
            text = f"The ac_power of {check.device} is in doubt. Try again once that is mended."
            return _undecided_house(text)
    if SITE not in traces:
        text = "The site has had no readings. Try again when its devices answer."
        return _undecided_house(text)
    findings = judge_house(traces[SITE], [*members.values()], _to_reverse_grid(config))
    return [_check(SITE, each) for each in findings]


def _without_grid(config: Config, traces: Mapping[str, Trace]) -> list[Check]:
    kinds = {name: trace.identity.kind for name, trace in traces.items()}
    meter = next((name for name, kind in kinds.items() if kind == "meter"), None)
    if meter is None or not any(kind in INVERTERS for kind in kinds.values()):
        return []
    table = "[site]" if config.site else "a [site] table"
    text = (
        f"No meter is named as the grid's. If {meter} is at the grid connection, "
        f'add `grid_meter = "{meter}"` to {table}, and try again.'
    )
    return _undecided_house(text)


def _undecided_house(text: str) -> list[Check]:
    return [Check(SITE, "house", ["load_power"], Verdict.UNDECIDED, text)]


def _to_reverse_grid(config: Config) -> str:
    assert config.site
    table = config.site.table
    if table.grid_invert:
        return "remove `grid_invert = true` from [site]"
    if table.grid_meter is None:
        return "add `grid_invert = true` to [site]"
    if config.devices[table.grid_meter].table.invert:
        return f"remove `invert = true` from [devices.{table.grid_meter}]"
    return f"add `invert = true` to [devices.{table.grid_meter}]"


def _without(ruled_out: set[Fault], finding: Finding) -> Finding:
    suspects = [fault for fault in finding.suspects if fault not in ruled_out]
    if finding.needs_suspect and not suspects:
        cause = "But other checks prove these right, so some power may flow without being measured."
        text = f"{finding.text} {cause} Try again at another time."
        return Finding(finding.name, finding.keys, Verdict.UNDECIDED, text)
    return finding._replace(suspects=suspects)


def _likeliest(finding: Finding, votes: Counter[Fault]) -> list[Fault]:
    most = max((votes[fault] for fault in finding.suspects), default=0)
    return [fault for fault in finding.suspects if votes[fault] == most]


def _with_cure(finding: Finding, votes: Counter[Fault]) -> Finding:
    if finding.verdict is not Verdict.WRONG:
        return finding
    # A check that has no suspect of its own is most likely spoilt by another's.
    borrowed = [fault for fault in votes if fault.key in finding.keys]
    faults = _likeliest(finding._replace(suspects=finding.suspects or borrowed), votes)
    if not faults:
        return finding._replace(text=f"{finding.text} {_NO_SUSPECT}")
    causes, cures = zip(*map(_cause_and_cure, faults), strict=True)
    cause = f"Most likely {listed(causes, 'or')}."
    if len(faults) > 1:
        cause += " The device's display tells which."
    cure = f"In a map of your own, {listed(cures, 'or')}. {_REPORT}"
    return finding._replace(text=f"{finding.text} {cause} {cure}")


def _cause_and_cure(fault: Fault) -> tuple[str, str]:
    key, factor = fault
    if factor != REVERSED:
        size = f"{factor:g} times too small" if factor > 1 else f"{1 / factor:g} times too large"
        return f"{key} is {size}", f"multiply the `scale` of {key} by {factor:g}"
    if "energy" in key:
        return f"{key} has the wrong direction", f"check the `address` and `negate` of {key}"
    return f"{key} has the wrong sign", f"add `negate = true` to {key} (or remove that)"


def _check(device_id: str, finding: Finding) -> Check:
    return Check(device_id, finding.name, [*finding.keys], finding.verdict, finding.text)
