//! Records the opens that are refused, or that wait for the operator.

use super::Core;
use super::admission::claim_of;
use crate::model::message::OpenRequest;
use crate::model::refused::{Machine, TURN_ON};
use nd_base::{Refusal, Role};

impl Core {
    fn machine_of(&self, request: &OpenRequest) -> Machine {
        Machine::at(request.peer, &self.layout)
    }

    pub(super) fn note_refusal(&self, request: &OpenRequest, refusal: Refusal) {
        let is_routine: bool = match refusal {
            // That is how nd-client learns of a pool.
            Refusal::Pooled => claim_of(request).is_some_and(|claim| !claim.resume),
            // That is how a server learns that a client is looking after a pool.
            Refusal::Busy => matches!(request.role(), Role::Peer(_)),
            _ => false,
        };
        if !is_routine {
            self.machine_of(request).refused_open(request.transport, &request.target, refusal);
        }
    }

    /// For a name that the search path does not give.
    pub(super) fn note_denial(&self, request: &OpenRequest, reason: &str) {
        self.machine_of(request).refused(
            request.transport,
            format_args!("cannot open {}: {reason}", request.target),
            "name a unit, or a device that is in the search path and that the server may open",
        );
    }

    /// Each open counts once, however long it waits. Other waits end by themselves.
    pub(super) fn note_waits(&mut self) {
        self.noted_waits.retain(|noted| self.waiting.iter().any(|(key, _)| key == noted));
        for (key, request) in &self.waiting {
            let is_stuck: bool = !self.layout.serving || self.is_offline(request);
            if !is_stuck || !self.noted_waits.insert(*key) {
                continue;
            }
            if self.layout.serving {
                self.note_refusal(request, Refusal::Offline);
            } else {
                self.machine_of(request).refused(
                    request.transport,
                    format_args!("cannot open {}, since the server is off", request.target),
                    TURN_ON,
                );
            }
        }
    }

    fn is_offline(&self, request: &OpenRequest) -> bool {
        let Some(name) = self.unit_meant(request) else { return false };
        let unit = self.layout.unit(self.layout.client_at(request.peer), name);
        request.role() == Role::Plain
            && unit
                .is_some_and(|unit| self.layout.size_of(request.peer, name, unit, None).is_none())
    }
}
