//! A table with every client, device and extent worked out.

use crate::clients::Clients;
use crate::{Client, ClientName, CloneUnit, Findings, Standing, Table, Unit};
use std::collections::HashSet;

/// The outcome of [`crate::resolve()`].
#[derive(Clone, Debug, Default)]
pub struct Resolved {
    /// The units of `user` lines in the table's order, without those that a later line replaced.
    pub units: Vec<Unit>,
    /// The units of `clone` lines, likewise.
    pub clones: Vec<CloneUnit>,
    pub(crate) clients: Clients,
    /// The effective table: the same lines with every known offset written out, so that no later change can shift a
    /// unit.
    pub settled: Table,
}

impl Resolved {
    /// Every machine that the table names, in the order of their first mention.
    pub fn clients(&self) -> &[Client] {
        &self.clients.list
    }

    /// The index of the client that goes by `name`.
    pub fn find_client(&self, name: &ClientName) -> Option<usize> {
        self.clients.find(name)
    }

    /// The host names of a client that are not accepted, since they resolve to another client's address.
    pub fn disputed_hosts(&self, client: usize) -> Vec<ClientName> {
        let hosts = self.clients.list.get(client).into_iter().flat_map(|client| &client.unresolved);
        let disputed = hosts.filter(|host| self.clients.disputes.contains_key(*host));
        disputed.cloned().map(ClientName::Host).collect()
    }

    /// Makes it an error that a change takes offline a unit that it does not mention.
    pub fn refuse_outages_since(&self, before: &Self, findings: &mut Findings) {
        let offline = before.units.iter().filter(|unit| unit.offline.is_some());
        let known: HashSet<_> = offline.map(|unit| (&unit.user.client, unit.user.unit)).collect();
        for Unit { user, origin, offline, standing, .. } in &self.units {
            if let (Some(problem), Standing::Accepted) = (offline, standing)
                && !known.contains(&(&user.client, user.unit))
            {
                findings.error(origin, format!("{} would go offline: {problem}", user.title()));
            }
        }
    }
}
