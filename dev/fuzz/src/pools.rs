//! Commands to a leg and to a resource group, and what their servers answer and store.

use crate::fixtures::{Memory, overwrite, pieces};
use nd_base::{Op, Request};
use pool::mirror::{self, CHUNK, Leg, LegSetup, PeerMonitor, RECORD_SIZE, Record};
use pool::span::{GRANULE, Group, GroupRequest, PartStore, Reply, Route, SpanMap};
use pool::{Command, Description};
use std::sync::Arc;
use std::{io, time::Instant};
use store::Store;

/// A record whose fields are `input`, with a checksum that lets it through.
fn record_of(input: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0; RECORD_SIZE];
    Record::default().emit(&mut bytes);
    overwrite(&mut bytes[24..], input);
    let sum = u64::from(nd_sys::crc32c(&bytes[24..]));
    bytes[16..24].copy_from_slice(&sum.to_be_bytes());
    bytes
}

fn leg(input: &[u8]) -> io::Result<()> {
    let now = Instant::now();
    let peer = ([192, 0, 2, 1], 1).into();
    let mut monitor = PeerMonitor::default();
    let setup = LegSetup {
        identity: 0,
        listed: [Some(peer), None, None, None],
        data: Some(Memory::blank(1 << 16)),
    };
    // Half of the inputs are also the record that the leg finds in its file, which it may refuse.
    let is_stored: bool = input.len() % 2 == 1;
    let stored: Vec<u8> = if is_stored { record_of(input) } else { Vec::new() };
    let open = || -> io::Result<_> {
        let file = Memory::starting_with(&stored, Leg::FILE_SIZE);
        let leg = Arc::new(Leg::load(file, 1, CHUNK, move || now)?);
        let store = leg.open(&setup, true)?;
        Ok((leg, store))
    };
    let (leg, store) = match open() {
        Err(_) if is_stored => return Ok(()),
        opened => opened?,
    };
    let _ = store.perform(&Command::Store.request(), &mut record_of(input));
    let _ = store.perform(&Request::new(Op::Write, 512, 512), &mut [1; 512]);
    for piece in pieces(input).filter_map(<[u8]>::first_chunk).take(8) {
        let offset = Request::COMMANDS | u64::from_be_bytes(*piece) >> 6 & !511;
        for (op, length) in [(Op::Read, 512), (Op::Read, mirror::DIGESTS_SIZE), (Op::Write, 512)] {
            let _ = store
                .perform(&Request::new(op, offset, length as u32), &mut record_of(input)[..length]);
        }
    }
    monitor.on_answer(now, peer, now, input);
    let _ = monitor.next_action(now, peer, &leg, &setup);
    let _ = mirror::obstacle(&[Some(leg.header(&setup)), None, None, None], &setup.listed);
    Ok(())
}

/// A group's account with this text, and a checksum that lets it through.
fn account_of(text: &[u8]) -> Vec<u8> {
    let preamble: [u64; 3] = [1, text.len() as u64, nd_sys::crc32c(text).into()];
    [b"nd group", preamble.map(u64::to_be_bytes).as_flattened(), text].concat()
}

/// Each line is a command. The first may be the account that the group finds on its disk, which it may refuse.
fn group(input: &[u8]) -> io::Result<()> {
    let lines = || input.split(|byte| *byte == b'\n');
    let account: Option<&[u8]> = lines().next().filter(|line| line.starts_with(b"{\"id\""));
    let commands: Vec<GroupRequest> = lines().filter_map(GroupRequest::parse).take(16).collect();
    if commands.is_empty() {
        return Ok(());
    }
    let stored: Vec<u8> = account.map(account_of).unwrap_or_default();
    let run = || -> io::Result<()> {
        let group = Arc::new(Group::open(Memory::starting_with(&stored, 6 * GRANULE), 1)?);
        for command in &commands {
            group.answer(command);
        }
        let write = Request::new(Op::Write, GRANULE - 512, 1024);
        let _ = PartStore::open(&[group], 1, true)?.perform(&write, &mut [1; 1024]);
        Ok(())
    };
    match run() {
        Err(_) if account.is_some() => Ok(()),
        result => result,
    }
}

/// Reads `input` as each message between the servers of a pool, and as a leg's record, a group's account and a map.
pub fn pool(input: &[u8]) {
    let _ = Description::parse(input);
    let _ = Route::parse(input);
    let _ = Reply::parse(input);
    if let Ok(map) = SpanMap::parse(input) {
        let _ = map.route(1, 1);
    }
    leg(input).unwrap();
    group(input).unwrap();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Otherwise the target would test nothing but the refusal of a damaged account.
    #[test]
    fn the_seed_of_an_account_is_accepted() {
        let text: &str = include_str!("../seeds/account").lines().next().unwrap();
        let disk = Memory::starting_with(&account_of(text.as_bytes()), 6 * GRANULE);
        let group = Arc::new(Group::open(disk, 1).unwrap());
        let unit: PartStore = PartStore::open(&[group], 1, false).unwrap();
        let read = |offset: u64| unit.perform(&Request::new(Op::Read, offset, 512), &mut [0; 512]);
        assert_eq!(read(GRANULE), Ok(()));
        assert_eq!(read(2 * GRANULE), Err(nd_base::Errno::EREMOTE));
    }
}
