//! Joins the addresses, host names and MACs that mean one machine.

use crate::{
    ClientName, CloneLine, Command, Findings, Mac, Machine, Recipient, Standing,
    known_hosts::{Dispute, HostIndex, KnownHosts},
    table::Line,
};
use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

/// One machine, with all the names that the table, the resolver and `/etc/ethers` give it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    /// What the table calls it first.
    pub name: ClientName,
    /// The addresses that its requests may come from.
    pub addresses: Vec<IpAddr>,
    /// Its Ethernet addresses, by which it is known before it has an IP address.
    pub macs: Vec<Mac>,
    /// Its host names that do not resolve.
    pub unresolved: Vec<String>,
    /// Sun's MAXPACKS, unless it is left to the default.
    pub max_packets: Option<u8>,
    /// What it must call itself on NVMe.
    pub host_nqn: Option<String>,
}

impl Client {
    /// Whether a request could be told to come from it.
    pub(crate) fn is_recognisable(&self) -> bool {
        !self.addresses.is_empty() || !self.macs.is_empty()
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Clients {
    pub list: Vec<Client>,
    index: HashMap<ClientName, usize>,
    /// The host names that have come to resolve to another client's address. That address is left out, as if the name
    /// did not resolve to it.
    pub disputes: HashMap<String, Dispute>,
}

impl Clients {
    pub fn find(&self, name: &ClientName) -> Option<usize> {
        self.index.get(name).copied()
    }

    /// The host names of each client that has any, in order.
    pub fn hosts(&self) -> HashMap<usize, Vec<ClientName>> {
        let mut hosts: HashMap<usize, Vec<ClientName>> = HashMap::new();
        for (name, client) in &self.index {
            if matches!(name, ClientName::Host(_)) {
                hosts.entry(*client).or_default().push(name.clone());
            }
        }
        for names in hosts.values_mut() {
            names.sort();
        }
        hosts
    }

    pub fn why_unresolved(&self, host: &str) -> String {
        match self.disputes.get(host) {
            Some(Dispute { address, owner }) => format!(
                "the host name {host} now resolves to {address}, which {owner} had: correct the name, or run `ndctl accept {host} UNIT` if {host} is there now"
            ),
            None => format!(
                "the host name {host} does not resolve: add it to /etc/hosts or DNS, or write its address"
            ),
        }
    }

    pub fn gather(
        lines: &[Line],
        known: &KnownHosts,
        machine: &mut dyn Machine,
        findings: &mut Findings,
    ) -> Self {
        let mut sets = Sets::default();
        if !known.is_empty() {
            let commands = lines.iter().filter_map(|line| line.command.as_ref());
            sets.known = Some(known.index(&commands.flat_map(names).collect()));
        }
        for command in lines.iter().filter_map(|line| line.command.as_ref()) {
            for name in names(command) {
                sets.add(&name, machine);
            }
        }
        // An `ether` line overrides what the file says of its MAC.
        let overridden: HashSet<Mac> = lines
            .iter()
            .filter_map(|line| match line.command {
                Some(Command::Ether { mac, .. }) => Some(mac),
                _ => None,
            })
            .collect();
        for (mac, host) in machine.ethers().into_iter().filter(|(mac, _)| !overridden.contains(mac))
        {
            let mac = ClientName::Mac(mac);
            if sets.index.contains_key(&mac) || sets.index.contains_key(&host) {
                let by_mac: usize = sets.add(&mac, machine);
                let by_host: usize = sets.add(&host, machine);
                sets.join(by_mac, by_host);
            }
        }
        sets.join_ethers_and_aliases(lines, machine, findings);
        sets.into_clients()
    }
}

/// The client that a command is about, then the other names that it gives it.
fn names(command: &Command) -> Vec<ClientName> {
    match command {
        Command::User(user) => user.client.iter().cloned().collect(),
        Command::Clone(CloneLine { recipient: Recipient::Client(client), .. })
        | Command::HostNqn { client, .. } => {
            vec![client.clone()]
        }
        Command::Ether { client, mac, .. } => vec![client.clone(), ClientName::Mac(*mac)],
        Command::Alias { client, others } => [client].into_iter().chain(others).cloned().collect(),
        _ => Vec::new(),
    }
}

struct Member {
    name: ClientName,
    /// Never a later member, so a set's root is its first name.
    parent: usize,
    resolves: bool,
}

/// Disjoint sets of names.
#[derive(Default)]
struct Sets<'a> {
    known: Option<HostIndex<'a>>,
    disputes: HashMap<String, Dispute>,
    members: Vec<Member>,
    index: HashMap<ClientName, usize>,
}

impl Sets<'_> {
    fn add(&mut self, name: &ClientName, machine: &mut dyn Machine) -> usize {
        if let Some(known) = self.index.get(name) {
            return *known;
        }
        let new = self.members.len();
        self.index.insert(name.clone(), new);
        self.members.push(Member { name: name.clone(), parent: new, resolves: false });
        if let ClientName::Host(host) = name {
            for address in machine.addresses(host) {
                if let Some(dispute) =
                    self.known.as_ref().and_then(|known| known.dispute(host, address))
                {
                    self.disputes.insert(host.clone(), dispute);
                    continue;
                }
                let address = self.add(&ClientName::Address(address), machine);
                self.join(new, address);
                self.members[new].resolves = true;
            }
        }
        new
    }

    fn root(&mut self, mut member: usize) -> usize {
        while self.members[member].parent != member {
            self.members[member].parent = self.members[self.members[member].parent].parent;
            member = self.members[member].parent;
        }
        member
    }

    fn join(&mut self, one: usize, other: usize) {
        let one: usize = self.root(one);
        let other: usize = self.root(other);
        self.members[one.max(other)].parent = one.min(other);
    }

    /// Applies `ether` and `alias` lines. One name given to two clients is a mistake that would swap their disks.
    fn join_ethers_and_aliases(
        &mut self,
        lines: &[Line],
        machine: &mut dyn Machine,
        findings: &mut Findings,
    ) {
        let mut given: HashMap<usize, (usize, &Line)> = HashMap::new();
        let mut given_twice = Vec::new();
        for line in lines.iter().filter(|line| line.user().is_none()) {
            let names = line.command.as_ref().map(names).unwrap_or_default();
            let members: Vec<usize> = names.iter().map(|name| self.add(name, machine)).collect();
            let Some((&client, others)) = members.split_first() else { continue };
            for &other in others {
                match given.get(&other) {
                    Some(&first) => given_twice.push((other, client, line, first)),
                    None => {
                        given.insert(other, (client, line));
                        self.join(client, other);
                    }
                }
            }
        }
        for (name, client, line, (owner, first)) in given_twice {
            if self.root(client) != self.root(owner) {
                let message = format!(
                    "{} already belongs to {} ({}): give each client its own",
                    self.members[name].name, self.members[owner].name, first.origin
                );
                match line.standing {
                    Standing::Accepted => findings.warn(&line.origin, message),
                    _ => findings.error(&line.origin, message),
                }
            }
        }
    }

    fn into_clients(mut self) -> Clients {
        let mut list: Vec<Client> = Vec::new();
        let mut client_of = Vec::with_capacity(self.members.len());
        for member in 0..self.members.len() {
            let root = self.root(member);
            let Member { name, resolves, .. } = &self.members[member];
            if root == member {
                client_of.push(list.len());
                list.push(Client {
                    name: name.clone(),
                    addresses: Vec::new(),
                    macs: Vec::new(),
                    unresolved: Vec::new(),
                    max_packets: None,
                    host_nqn: None,
                });
            } else {
                client_of.push(client_of[root]);
            }
            let client = &mut list[client_of[member]];
            match name {
                ClientName::Address(address) => client.addresses.push(*address),
                ClientName::Mac(mac) => client.macs.push(*mac),
                ClientName::Host(host) if !resolves => client.unresolved.push(host.clone()),
                ClientName::Host(_) => {}
            }
        }
        for member in self.index.values_mut() {
            *member = client_of[*member];
        }
        Clients { list, index: self.index, disputes: self.disputes }
    }
}
