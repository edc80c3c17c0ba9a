//! One writer to a unit: what becomes of a newcomer, given each writer that is there.

use crate::model::message::{Identity, OpenRequest};
use nd_base::{Access, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    /// Another connection of the same client, to the same name. They count as one writer.
    Fellow,
    /// The newcomer is the same client, reconnected or rebooted.
    Successor,
    /// The newcomer's open is older than the writer's, and was delayed.
    Latecomer,
    Rival,
}

pub fn relation(newcomer: &OpenRequest, writer: &OpenRequest) -> Relation {
    let by_age = |is_newer: bool| if is_newer { Relation::Successor } else { Relation::Latecomer };
    match (newcomer.identity, writer.identity) {
        // A server looks after a pool only while nobody else wants it.
        (_, Identity::Claim(old)) if matches!(old.role, Role::Peer(_)) => Relation::Successor,
        (Identity::Claim(new), _) if matches!(new.role, Role::Peer(_)) => Relation::Latecomer,
        (Identity::Claim(new), Identity::Claim(old)) if new.holder == old.holder => {
            by_age(new.attempt >= old.attempt)
        }
        (Identity::Claim(new), Identity::Claim(old))
            if new.holder.boot != old.holder.boot && newcomer.access != Access::Migration =>
        {
            by_age(newcomer.connected_at >= writer.connected_at)
        }
        (Identity::Session(new), Identity::Session(old))
            if new == old && newcomer.target == writer.target =>
        {
            Relation::Fellow
        }
        (Identity::Address, Identity::Address)
        | (Identity::Program(_), Identity::Program(_))
        | (Identity::Host(_), Identity::Host(_)) => Relation::Fellow,
        // A classic client never closes, so nd-client at its address is the only sign that it has gone.
        (Identity::Claim(_), Identity::Address) => Relation::Successor,
        _ => Relation::Rival,
    }
}

/// How many rivals a newcomer can bear.
pub fn rivals_allowed(access: Access) -> usize {
    usize::from(access == Access::Migration)
}
