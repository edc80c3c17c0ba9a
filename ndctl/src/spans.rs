//! `ndctl span`.

use crate::output::{self, section};
use crate::pools::Named;
use anyhow::Result;
use clap::Subcommand;
use nd_base::{human_size, parse_size};
use nd_control::pools::{SpanOverview, SpanReport, SpanRequest};
use nd_control::{Reply, Request};
use partition_table::{parse_server, printable};
use std::{net::SocketAddr, path::Path};

#[derive(Subcommand)]
pub enum Action {
    /// Use the groups that a server's table offers to this one
    AddServer {
        #[arg(value_name = "ADDR[:PORT]", value_parser = parse_server)]
        server: SocketAddr,
    },
    /// Stop using a server that has no unit's extents
    RemoveServer {
        #[arg(value_name = "ADDR[:PORT]", value_parser = parse_server)]
        server: SocketAddr,
    },
    /// Give a client a unit of zeros
    Create {
        #[command(flatten)]
        name: Named,
        /// Bytes, with K, M, G or T. It is rounded up to whole MiB
        #[arg(value_parser = parse_size)]
        size: u64,
    },
    /// Make a unit larger
    Grow {
        #[command(flatten)]
        name: Named,
        /// Its new size
        #[arg(value_parser = parse_size)]
        size: u64,
    },
    /// Delete a unit and all that it holds
    Remove {
        #[command(flatten)]
        name: Named,
        /// Even while its client has it open
        #[arg(long)]
        force: bool,
    },
    /// Give a unit, with all that it holds, to another name or address
    Move {
        #[command(flatten)]
        name: Named,
        /// Its new client
        #[arg(value_name = "NEW_CLIENT")]
        to: String,
        /// Even while its client has it open
        #[arg(long)]
        force: bool,
    },
    /// Take a server's groups as they are, after they were restored from a backup
    Accept {
        #[arg(value_name = "ADDR[:PORT]", value_parser = parse_server)]
        server: SocketAddr,
    },
    /// Show the groups, and where each unit is
    Show {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub fn run(control: &Path, action: &Action) -> Result<()> {
    let request = match action {
        Action::AddServer { server } => SpanRequest::AddServer(*server),
        Action::RemoveServer { server } => SpanRequest::RemoveServer(*server),
        Action::Create { name, size } => {
            SpanRequest::Create { client: name.client.clone(), unit: name.unit, size: *size }
        }
        Action::Grow { name, size } => {
            SpanRequest::Grow { client: name.client.clone(), unit: name.unit, size: *size }
        }
        Action::Remove { name, force } => {
            SpanRequest::Remove { client: name.client.clone(), unit: name.unit, force: *force }
        }
        Action::Move { name, to, force } => SpanRequest::Move {
            client: name.client.clone(),
            unit: name.unit,
            to: to.clone(),
            force: *force,
        },
        Action::Accept { server } => SpanRequest::Accept(*server),
        Action::Show { .. } => SpanRequest::Show,
    };
    match (nd_control::ask(control, &Request::Span(request))?, action) {
        (Reply::Spans(overview), Action::Show { json: true }) => output::print_json(&overview),
        (Reply::Spans(SpanOverview { units, groups, problems }), _) => {
            output::print_errors("warning: ", &problems);
            let rows = groups.iter().map(|group| {
                [
                    group.server.to_string(),
                    group.group.to_string(),
                    human_size(group.size),
                    human_size(group.free),
                ]
            });
            let groups: String = section(["SERVER", "GROUP", "SIZE", "FREE"], &[2, 3], rows);
            let text: String = format!("{groups}\n{}", describe(&units));
            match text.trim_end() {
                "" => output::print(
                    "This server has no groups to use: see `ndctl span add-server`.\n",
                ),
                text => output::print(&format!("{text}\n")),
            }
        }
        (other, _) => output::print_reply(other),
    }
}

pub fn describe(units: &[SpanReport]) -> String {
    let rows = units.iter().flat_map(|unit| {
        unit.pieces.iter().map(|piece| {
            let note =
                if piece.is_confirmed == Some(false) { "NOT CONFIRMED by its group" } else { "" };
            [
                unit.client.clone(),
                unit.unit.to_string(),
                human_size(piece.offset),
                human_size(piece.size),
                piece.server.to_string(),
                piece.group.to_string(),
                note.into(),
            ]
        })
    });
    let mut text: String =
        section(["SPANNED", "UNIT", "FROM", "SIZE", "SERVER", "GROUP", ""], &[2, 3], rows);
    for SpanReport { client, unit, waiting, .. } in units {
        if let Some(reason) = waiting {
            text += &format!("{}\n", printable(&format!("{unit} of {client} waits: {reason}")));
        }
    }
    text
}
