//! Tells the operator of the opens that are refused, or that wait for something that only the operator can mend.

use super::Core;
use crate::model::message::OpenRequest;
use crate::model::refused::{Machine, TURN_ON};
use nd_base::Refusal;

impl Core {
    fn machine_of(&self, request: &OpenRequest) -> Machine {
        Machine::at(request.peer, &self.layout)
    }

    pub(super) fn note_refusal(&self, request: &OpenRequest, refusal: Refusal) {
        if !request.expects(refusal) {
            self.machine_of(request).refused_open(request.transport, &request.target, refusal);
        }
    }

    /// For a path that leads to nothing which may be served.
    pub(super) fn note_denial(&self, request: &OpenRequest, reason: &str) {
        self.machine_of(request).refused_path(request.transport, &request.target, reason);
    }

    /// Each open counts once, however long it waits. Other waits end by themselves.
    pub(super) fn note_waits(&mut self) {
        let opens = &self.waiting.opens;
        self.waiting.noted.retain(|noted| opens.iter().any(|(key, _)| key == noted));
        for (key, request) in opens {
            let is_stuck: bool = !self.layout.serving || self.is_offline(request);
            if !is_stuck || !self.waiting.noted.insert(*key) {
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
}
