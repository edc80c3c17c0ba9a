//! Commands to a leg and to a resource group, and what their servers answer and store.

use nd_base::{Errno, Op, Request};
use pool::mirror::{self, CHUNK, Leg, LegSetup, RECORD_SIZE, Record, Watches};
use pool::span::{Ask, GRANULE, Group, PartStore, Reply, Route, SpanMap};
use pool::{Command, Description};
use std::sync::{Arc, Mutex};
use std::{io, time::Instant};
use store::Store;

#[derive(Debug)]
struct Memory(Mutex<Vec<u8>>);

fn memory(size: u64) -> Arc<Memory> {
    Arc::new(Memory(vec![0; size as usize].into()))
}

impl Store for Memory {
    fn size(&self) -> u64 {
        nd_sys::lock(&self.0).len() as u64
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let mut all = nd_sys::lock(&self.0);
        let bytes =
            all.get_mut(request.offset as usize..request.end() as usize).ok_or(Errno::EINVAL)?;
        match request.op {
            Op::Read => data.copy_from_slice(bytes),
            Op::Write => bytes.copy_from_slice(data),
            _ => bytes.fill(0),
        }
        Ok(())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}

/// A record whose fields are `input`, with a checksum that lets it through.
fn record_of(input: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0; RECORD_SIZE];
    Record::default().emit(&mut bytes);
    bytes[24..].iter_mut().zip(input).for_each(|(to, from)| *to = *from);
    let sum = u64::from(nd_sys::crc32c(&bytes[24..]));
    bytes[16..24].copy_from_slice(&sum.to_be_bytes());
    bytes
}

fn leg(input: &[u8]) -> io::Result<()> {
    let (now, peer, mut watches) = (Instant::now(), ([192, 0, 2, 1], 1).into(), Watches::default());
    let setup = LegSetup {
        identity: 0,
        listed: [Some(peer), None, None, None],
        data: Some(memory(1 << 16)),
    };
    let leg = Arc::new(Leg::load(memory(Leg::FILE_SIZE), 1, CHUNK, move || now)?);
    let store = leg.open(&setup, true)?;
    let _ = store.perform(&Command::Store.request(), &mut record_of(input));
    let _ = store.perform(&Request::new(Op::Write, 512, 512), &mut [1; 512]);
    for piece in crate::pieces(input).filter_map(<[u8]>::first_chunk).take(8) {
        let offset = Request::COMMANDS | u64::from_be_bytes(*piece) >> 6 & !511;
        for (op, length) in [(Op::Read, 512), (Op::Read, mirror::DIGESTS_SIZE), (Op::Write, 512)] {
            let _ = store
                .perform(&Request::new(op, offset, length as u32), &mut record_of(input)[..length]);
        }
    }
    watches.on_answer(now, peer, now, input);
    let _ = (
        watches.duty(now, peer, &leg, &setup),
        mirror::obstacle(&[Some(leg.header(&setup)), None, None, None], &setup.listed),
    );
    Ok(())
}

fn group(input: &[u8]) -> io::Result<()> {
    let mut asks = input.split(|byte| *byte == b'\n').filter_map(Ask::parse).peekable();
    if asks.peek().is_some() {
        let group = Arc::new(Group::open(memory(5 * GRANULE), 1)?);
        asks.take(16).for_each(|ask| drop(group.answer(&ask)));
        let _ = PartStore::open(&[group], 1, true)?
            .perform(&Request::new(Op::Write, GRANULE - 512, 1024), &mut [1; 1024]);
    }
    Ok(())
}

pub fn pool(input: &[u8]) {
    let _ = (
        Description::parse(input),
        Route::parse(input),
        Reply::parse(input),
        SpanMap::parse(input).map(|map| map.route(1, 1)),
    );
    assert!(leg(input).and(group(input)).is_ok());
}
