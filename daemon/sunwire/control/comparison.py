"""What becomes of a group's claims when they are compared with the device, after a start or reload.

`evidence` says what the device's values prove. This acts on that finding: it drops the claims, or
notes what the device is believed to hold, from which the reconciler sees whether a write is due.
"""

from dataclasses import dataclass

import structlog
from msgspec import structs

from sunwire.control import evidence
from sunwire.control.claims import all_lasting, in_force, winner
from sunwire.control.delivery import Delivery
from sunwire.control.evidence import Finding
from sunwire.control.ledger import Group, Ledger
from sunwire.control.policy import Policy
from sunwire.polling.device import Device

log = structlog.get_logger()


@dataclass
class Comparison:
    policy: Policy
    ledger: Ledger
    group: Group
    delivery: Delivery

    def make(self, device: Device, now: float) -> None:
        is_from_last_run = self.delivery.written is None
        if is_from_last_run and all_lasting(self.group.claims):
            self._go_on_if_shown(device)
        else:
            self._follow_evidence(device, now)
        self.group.has_unsaved_stream = False
        self.delivery.is_compared = True

    def _go_on_if_shown(self, device: Device) -> None:
        """A lasting claim is on record only to be repeated.

        The stop may have been of any length, so a setpoint that has lapsed is not brought back.
        """
        claim = self.group.claims[-1]
        control = device.controls.get(claim.control)
        if control and not control.is_write_only and evidence.likely_holds(device, claim.setting):
            self.delivery.assume_held(claim)
        else:
            self.group.claims = []

    def _follow_evidence(self, device: Device, now: float) -> None:
        finding = evidence.reconcile_with_device(self.group, device, self.ledger.shows_timer, now)
        if self.delivery.written is None and not evidence.shows_a_claim(self.group, device, now):
            self._forget_lapsed_returns()
        if finding is Finding.FOREIGN:
            self._drop_overruled(device)
        elif finding is Finding.UNTOLD:
            self._trust_record()
        elif finding is Finding.DOUBTFUL:
            # After a reload, the last write is known. After a start, it may have been cut short.
            if self.delivery.written_at is None:
                self.delivery.assume_held(None)
        else:
            claim = in_force(self.group.claims, now)
            # The right value is not enough if a timer is still set, and would end it.
            has_leftover_timer = claim.is_lasting and claim.control in device.hints.reverts_to
            is_held = evidence.shows(device, claim.setting) and not has_leftover_timer
            self.delivery.assume_held(claim if is_held else None)

    def _drop_overruled(self, device: Device) -> None:
        control = self.group.claims[-1].control
        if not all_lasting(self.group.claims):
            log.warning(
                "a command is not undone, since someone has set the control since",
                device=device.id,
                control=control,
                value=device.value_of(control),
            )
        self.group.claims = []

    def _trust_record(self) -> None:
        """For a device that does not tell the control's value."""
        delivery, claims = self.delivery, self.group.claims
        if delivery.written:
            # This is a reload, so the last write is known, and the new state can show it again.
            read_back = delivery.read_back
            if read_back and not delivery.may_have_rebooted:
                self.policy.device.show_written({read_back.control: read_back.value})
            return
        # After a start, the device is assumed to hold what was written last, most likely a stream's
        # value. Claims that have ended count here too, so that their returns are still written.
        delivery.written = next((claim for claim in claims if claim.stream), winner(claims))
        delivery.may_have_rebooted = True

    def _forget_lapsed_returns(self) -> None:
        """A setpoint that a timed one was to return to has not been kept alive during the stop."""
        claims = self.group.claims
        for index, claim in enumerate(claims):
            successor = claim.successor()
            if successor and self.policy.keep_alive(successor):
                claims[index] = structs.replace(claim, then=self.policy.setting_after_lapse(claim))
