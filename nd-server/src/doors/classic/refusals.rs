//! Why the classic door has refused or ignored a request, in words for the operator.

use super::frames::{Arrival, unknown_mac};
use crate::model::layout::Layout;
use nd_base::{Transport, UnitName};
use nd_proto::classic::server::Reason;

use std::fmt::Display;

pub fn refuse(who: impl Display, what: impl Display, remedy: impl Display) {
    nd_sys::refusals::refused(Transport::Classic.name(), who, what, remedy);
}

pub fn old_version(who: impl Display, unit: impl Display) {
    refuse(
        who,
        format_args!("its writes to {unit} are refused, since the version has changed"),
        "reboot it",
    );
}

pub fn explain(reason: Reason, arrival: &Arrival<'_>, layout: &Layout) {
    let address = arrival.way_back.client;
    let who = layout.name_of(address.into());
    let name: Option<UnitName> = UnitName::from_minor(arrival.header.minor);
    let unit: String =
        name.map_or_else(|| format!("minor {}", arrival.header.minor), |name| name.to_string());
    let client = layout.client_at(address.into());
    let has_line: bool = name.is_some_and(|name| layout.unit(client, name).is_some());
    match reason {
        Reason::Off => refuse(who, "it waits, since the server is off", "run `ndctl son`"),
        Reason::OldVersion => old_version(who, unit),
        Reason::Unlisted if address.octets()[0] == 0 => {
            unknown_mac(Transport::Classic.name(), arrival.sender, layout);
        }
        Reason::Unlisted => refuse(
            who,
            format_args!("it asks for {unit}, but is not in the table"),
            "if this is its server, add a `user` line for it",
        ),
        Reason::NoSuchUnit if has_line => refuse(
            who,
            format_args!("it waits for {unit}, which is offline"),
            "`ndctl status` says why",
        ),
        Reason::NoSuchUnit if name == Some(UnitName::SWAP) => refuse(
            who,
            "it asks for nd1, which the table does not give it",
            "add a `user` line for it: SunOS does not boot without swap",
        ),
        Reason::NoSuchUnit => refuse(
            who,
            format_args!("it asks for {unit}, which the table does not give it"),
            "if it needs that unit, add a `user` line",
        ),
        Reason::ReadOnly => refuse(
            who,
            format_args!("it writes to {unit}, which is read-only to it"),
            "mount it read-only, and change it on the server",
        ),
        Reason::PastTheEnd => refuse(
            who,
            format_args!("it asks for sectors past the end of {unit}"),
            "make the unit larger: a Sun-2's PROM needs 17 sectors",
        ),
        _ => refuse(
            who,
            format_args!("its request for {unit} has an impossible length"),
            "check its software and its Ethernet board",
        ),
    }
}
