//! What replacing one table with another changes, and which of its lines must outlast that.

use crate::{
    ClientName, CloneLine, CloneUnit, Command, Lifetime, Origin, Recipient, Resolved, Standing,
    Subnet, Table, Template, User, table::Line,
};
use nd_base::UnitName;
use std::collections::{BTreeSet, HashMap, HashSet};

/// What a line is about. A later line about the same replaces it.
fn subject(command: &Command) -> Option<String> {
    match command {
        Command::User(user) => Some(user.title()),
        Command::Clone(line) => Some(format!("{} of {}", line.unit, line.recipient)),
        Command::Ether { client, .. } => Some(format!("the MAC of {client}")),
        Command::HostNqn { client, .. } => Some(format!("the host NQN of {client}")),
        Command::Alias { client, others } => {
            let others: Vec<String> = others.iter().map(ToString::to_string).collect();
            Some(format!("the alias {} of {client}", others.join(" ")))
        }
        _ => None,
    }
}

const fn is_pooled(user: &User) -> bool {
    user.is_group || !user.mirror.is_empty()
}

/// Whether dropping the line could lose data, or let two servers serve one unit apart.
const fn is_protective(command: &Command) -> bool {
    match command {
        Command::User(user) => is_pooled(user),
        Command::Clone(line) => matches!(line.lifetime, Lifetime::Keep),
        _ => false,
    }
}

impl Table {
    fn commands(&self) -> impl Iterator<Item = &Command> {
        self.lines.iter().filter_map(|line| line.command.as_ref())
    }

    /// The lines that count, each with its subject, in order.
    fn by_subject(&self) -> Vec<(String, &Command)> {
        let mut lines: Vec<(String, &Command)> =
            self.commands().filter_map(|command| Some((subject(command)?, command))).collect();
        let mut seen: HashSet<String> = HashSet::new();
        lines.reverse();
        lines.retain(|(subject, _)| seen.insert(subject.clone()));
        lines.reverse();
        lines
    }

    /// Every way in which `next` differs, as in ``removes nd0 of joan: `user ...` ``. Both tables have their
    /// offsets written out, as in [`Resolved::settled`].
    pub fn changes_to(&self, next: &Self) -> Vec<String> {
        let added: Vec<(String, &Command)> = next.by_subject();
        let mut unmatched: HashMap<&str, &Command> =
            added.iter().map(|(subject, command)| (subject.as_str(), *command)).collect();
        let mut changes: Vec<String> = Vec::new();
        for (subject, old) in self.by_subject() {
            match unmatched.remove(subject.as_str()) {
                None => changes.push(format!("removes {subject}: `{old}`")),
                Some(new) if new != old && new.to_string() != old.to_string() => {
                    changes.push(format!("changes {subject} from `{old}` to `{new}`"));
                }
                Some(_) => {}
            }
        }
        for (subject, new) in &added {
            if unmatched.contains_key(subject.as_str()) {
                changes.push(format!("adds {subject}: `{new}`"));
            }
        }
        if next.version != self.version {
            changes.push(format!(
                "changes the version from {} to {}, which makes running clients reboot",
                self.version, next.version
            ));
        }
        match (self.serving, next.serving) {
            (false, true) => changes.push("turns the server on: `son`".into()),
            (true, false) => {
                changes.push("turns the server off, since it does not end in `son`".into())
            }
            _ => {}
        }
        changes
    }

    /// The titles of its units that have `mirror=` or `group`, or are kept clones.
    pub fn protected_units(&self) -> BTreeSet<String> {
        let lines = self.by_subject().into_iter();
        lines.filter(|(_, command)| is_protective(command)).map(|(subject, _)| subject).collect()
    }

    /// Adds the protective lines of `current` that this table would drop with harm, but for those whose units are
    /// in `from_file`. `resolve` is asked for this table's units only if there may be any. Returns a note on each.
    pub fn keep_protective_lines(
        &mut self,
        current: &Self,
        from_file: &BTreeSet<String>,
        resolve: impl FnOnce(&Self) -> Resolved,
    ) -> Vec<String> {
        let mut lines: Vec<(String, &Command)> = current.by_subject();
        lines.retain(|(subject, command)| is_protective(command) && !from_file.contains(subject));
        if lines.is_empty() {
            return Vec::new();
        }
        let resolved: Resolved = resolve(self);
        let next: Units<'_> = Units::of(&resolved);
        let mut notes: Vec<String> = Vec::new();
        for (_, command) in lines {
            let (harm, harmless) = match command {
                Command::User(user) if !next.is_pooled(user) => {
                    let plain: User = User { mirror: Vec::new(), is_group: false, ..user.clone() };
                    ("its pool would lose this server's part", Command::User(plain))
                }
                Command::Clone(line) if next.resets(line) => {
                    let reset: CloneLine = CloneLine { lifetime: Lifetime::Reset, ..line.clone() };
                    ("a line that resets would take its place", Command::Clone(reset))
                }
                _ => continue,
            };
            notes.push(format!(
                "`{command}` stays, since ndctl added it and {harm}: write it in the table file, or drop it on purpose with `ndctl {harmless}` and reload"
            ));
            self.lines.push(Line {
                origin: Origin { source: "the effective table".into(), line: None },
                standing: Standing::Accepted,
                command: Some(command.clone()),
            });
        }
        notes
    }
}

/// A table's units, arranged for looking up.
struct Units<'a> {
    resolved: &'a Resolved,
    users: HashMap<(usize, UnitName), &'a User>,
    clones: HashMap<(usize, UnitName), &'a CloneUnit>,
    subnets: Vec<(Subnet, &'a CloneUnit)>,
}

const fn is_kept(clone: &CloneUnit) -> bool {
    matches!(clone.template, Template::Clone { lifetime: Lifetime::Keep, .. })
}

impl<'a> Units<'a> {
    fn of(resolved: &'a Resolved) -> Self {
        let mut units: Self =
            Self { resolved, users: HashMap::new(), clones: HashMap::new(), subnets: Vec::new() };
        for unit in &resolved.units {
            if let Some(client) = unit.client {
                units.users.insert((client, unit.user.unit), &unit.user);
            }
        }
        for clone in &resolved.clones {
            match (&clone.recipient, clone.client) {
                (Recipient::Subnet(subnet), _) => units.subnets.push((*subnet, clone)),
                (_, Some(client)) => {
                    units.clones.insert((client, clone.unit), clone);
                }
                (_, None) => {}
            }
        }
        units
    }

    fn is_pooled(&self, user: &User) -> bool {
        let client = user.client.as_ref().and_then(|name| self.resolved.find_client(name));
        let given = client.and_then(|client| self.users.get(&(client, user.unit)));
        given.is_some_and(|given| is_pooled(given))
    }

    /// Whether a machine that `line` covers could get a unit that starts clean instead.
    fn resets(&self, line: &CloneLine) -> bool {
        let mut subnets = self.subnets.iter().filter(|(_, clone)| clone.unit == line.unit);
        let covered: Subnet = match &line.recipient {
            Recipient::Subnet(subnet) => *subnet,
            Recipient::Client(name) => {
                if let Some(client) = self.resolved.find_client(name) {
                    if let Some(own) = self.clones.get(&(client, line.unit)) {
                        return !is_kept(own);
                    }
                    if self.users.contains_key(&(client, line.unit)) {
                        return false;
                    }
                }
                let ClientName::Address(address) = name else {
                    // It may be at any address.
                    return subnets.any(|(_, clone)| !is_kept(clone));
                };
                Subnet::around(*address, u8::MAX)
            }
        };
        let around = subnets
            .filter(|(subnet, _)| subnet.meets(covered) && subnet.prefix() <= covered.prefix());
        let narrowest = around.max_by_key(|(subnet, _)| subnet.prefix());
        narrowest.is_some_and(|(_, clone)| !is_kept(clone))
    }
}
