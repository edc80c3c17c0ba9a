//! What the programs store, and what they say to each other on the control socket.

use crate::fixtures::{Memory, folder_with, pieces};
use crate::texts::serve;
use nd_base::{Op, Request};
use nd_control::wire::receive;
use nd_proto::boot_set::{HEADER_BYTES, Header, Index, Report};
use nd_server::formats::{Keys, StateDir};
use partition_table::Standing;
use store::{CloneStore, Store};

/// Reads `input` as each of the server's state files, as the client's recovery record, as a control message, and as
/// damage to a clone's file.
pub fn stored(input: &[u8]) {
    let _ = nd_server::core::Records::parse(input);
    let _ = nd_server::backends::images::Catalog::parse(input);
    let _ = Keys::parse(input);
    let _ = String::from_utf8_lossy(input).parse::<nd_proto::extended::Key>();
    let _ = receive::<nd_control::Request>(input, 1000);
    let _ = receive::<nd_control::Reply>(input, 1 << 20);
    let _ = serde_json::from_slice::<nd_client::disk::DiskRecord>(input);
    boot_set(input);
    // The next two are slow, so each gets only the inputs that are meant for it.
    if let Some(damage) = input.strip_prefix(b"nd clone") {
        clone_file(damage);
    } else if input.starts_with(b"{") {
        stored_table(input);
    }
}

fn boot_set(input: &[u8]) {
    let _ = Report::parse(input);
    let Ok(Some(header)) = Header::parse(input) else { return };
    if let Ok(index) = Index::parse(&header, input.get(HEADER_BYTES..).unwrap_or(&[])) {
        assert!(index.chunks().is_sorted_by(|one, next| one.end <= next.start));
    }
}

/// Loads both copies of the table, and resolves the table against the history that is stored with it.
fn stored_table(input: &[u8]) {
    let folder = folder_with(&["table.json", "table-latest.json"], input);
    let Ok(Some(mut state)) = StateDir::lock(folder.path()).unwrap().load() else { return };
    state.served.upgrade();
    serve(&state.table, Standing::Accepted, &state.served);
}

/// Each piece of `damage` is the number of a 4 KiB block of a new clone's file, and then the bytes to put there.
fn clone_file(damage: &[u8]) {
    const SIZE: u64 = 64 << 10;
    let (header, length) = CloneStore::blank(SIZE, 1);
    let file = Memory::starting_with(&header, length);
    for (block, bytes) in pieces(damage).filter_map(<[u8]>::split_first) {
        file.put(u64::from(*block) * 4096, bytes);
    }
    let Ok(clone) = CloneStore::open(Memory::blank(SIZE), 1, file) else { return };
    let mut data: Vec<u8> = vec![0; SIZE as usize];
    assert_eq!(clone.perform(&Request::new(Op::Read, 0, SIZE as u32), &mut data), Ok(()));
    assert_eq!(clone.perform(&Request::new(Op::Write, 512, 8192), &mut data[..8192]), Ok(()));
    assert_eq!(clone.perform(&Request::FLUSH, &mut []), Ok(()));
}
