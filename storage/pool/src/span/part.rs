//! What one server has of a spanned unit, at the unit's own offsets.

use super::{GRANULE, Group};
use nd_base::{Errno, Op, Request};
use std::{io, net::IpAddr, sync::Arc};
use store::{Direct, Store};

#[derive(Debug)]
struct OpenGroup {
    group: Arc<Group>,
    store: Arc<dyn Store>,
    /// The unit's client at the time of the open, which ends if that changes.
    addresses: Vec<IpAddr>,
    _pin: Arc<()>,
}

impl OpenGroup {
    fn flush(&self) -> Result<(), Errno> {
        self.store.perform(&Request::FLUSH, &mut [])?;
        self.group.note_flush()
    }
}

/// One server's extents of a spanned unit. A range that it lacks, or has only in a group that is out of date, is
/// EREMOTE, which tells the client that its route is stale.
#[derive(Debug)]
pub struct PartStore {
    unit: u64,
    groups: Vec<OpenGroup>,
}

impl PartStore {
    /// Opens the unit in those of `groups` that have a record of it now. It does not block.
    pub fn open(groups: &[Arc<Group>], unit: u64, writes: bool) -> io::Result<Self> {
        let open = |group: &Arc<Group>| {
            let store =
                if writes { group.store.clone().for_writer()? } else { group.store.clone() };
            let addresses: Vec<IpAddr> =
                group.record_of(unit).map_or(Vec::new(), |record| record.addresses);
            Ok(OpenGroup { group: group.clone(), store, addresses, _pin: group.pin(unit) })
        };
        let groups =
            groups.iter().filter(|group| group.metadata().units.contains_key(&unit)).map(open);
        Ok(Self { unit, groups: groups.collect::<io::Result<_>>()? })
    }

    /// As much of the start of `request` as lies in one extent, at its group's offsets.
    fn first_piece(&self, request: &Request) -> Option<(&dyn Store, Request)> {
        self.groups.iter().filter(|open| !open.group.is_out_of_date()).find_map(|open| {
            let metadata = open.group.metadata();
            let entry = metadata.units.get(&self.unit)?;
            if entry.record.addresses != open.addresses {
                return None;
            }
            let extents = &entry.extents;
            let extent = extents.get(extents.partition_point(|extent| {
                (extent.at + extent.length) * GRANULE <= request.offset
            }))?;
            let within = request.offset.checked_sub(extent.at * GRANULE)?;
            let length = (extent.length * GRANULE - within).min(request.length.into()) as u32;
            Some((
                &*open.store,
                Request { offset: extent.start * GRANULE + within, length, ..*request },
            ))
        })
    }
}

impl Store for PartStore {
    fn size(&self) -> u64 {
        Request::COMMANDS
    }

    fn perform(&self, request: &Request, mut data: &mut [u8]) -> Result<(), Errno> {
        if request.op == Op::Flush {
            // Every group is flushed, even after one has failed.
            return self.groups.iter().map(OpenGroup::flush).fold(Ok(()), Result::and);
        }
        let mut rest = *request;
        while rest.length > 0 {
            let (store, piece) = self.first_piece(&rest).ok_or(Errno::EREMOTE)?;
            let (part, others) = data.split_at_mut(data.len().min(piece.length as usize));
            store.perform(&piece, part)?;
            rest.offset += u64::from(piece.length);
            rest.length -= piece.length;
            data = others;
        }
        Ok(())
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        let (store, piece) = self
            .first_piece(request)
            .filter(|(_, piece)| piece.length == request.length && request.op != Op::Flush)?;
        store.direct(&piece)
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
