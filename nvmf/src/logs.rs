//! Log pages.

use crate::identify::{FIRMWARE, PAGE};
use crate::{Fabric, Page, controller::opcode, io};
use std::net::SocketAddr;

pub(crate) const ERRORS: u8 = 1;
pub(crate) const HEALTH: u8 = 2;
pub(crate) const FIRMWARE_SLOTS: u8 = 3;
pub(crate) const CHANGED_NAMESPACES: u8 = 4;
pub(crate) const EFFECTS: u8 = 5;
pub(crate) const DISCOVERY: u8 = 0x70;

/// What a controller has carried.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    pub errors: u64,
}

/// Where a host can reach its subsystem.
#[derive(Clone, Debug)]
pub struct Listener {
    pub fabric: Fabric,
    pub address: SocketAddr,
    pub subsystem: String,
}

pub(crate) fn health(usage: Usage) -> Page {
    let thousands_of_blocks = |bytes: u64| bytes.div_ceil(512_000).to_le_bytes();
    let mut page = Page::new(512);
    // All of the spare is left.
    page.put(3, [100])
        .put(32, thousands_of_blocks(usage.read_bytes))
        .put(48, thousands_of_blocks(usage.written_bytes));
    page.put(64, usage.reads.to_le_bytes())
        .put(80, usage.writes.to_le_bytes())
        .put(160, usage.errors.to_le_bytes());
    page
}

pub(crate) fn firmware_slots() -> Page {
    let mut page = Page::new(512);
    page.put(0, [1]).text(8, 8, FIRMWARE);
    page
}

pub(crate) fn effects() -> Page {
    const SUPPORTED: u8 = 1;
    const CHANGES_BLOCKS: u8 = 1 << 1;
    let mut page = Page::new(PAGE);
    for admin in opcode::ALL {
        page.put(4 * usize::from(admin), [SUPPORTED]);
    }
    for opcode in io::opcode::ALL {
        let changes = if io::opcode::changes_data(opcode) { CHANGES_BLOCKS } else { 0 };
        page.put(1024 + 4 * usize::from(opcode), [SUPPORTED | changes]);
    }
    page
}

pub(crate) fn discovery(Listener { fabric, address, subsystem }: &Listener) -> Page {
    const ENTRY: usize = 1024;
    const NVM_SUBSYSTEM: u8 = 2;
    let (mut page, is_rdma) = (Page::new(2 * ENTRY), *fabric == Fabric::Rdma);
    let (kind, family) = (if is_rdma { 1 } else { 3 }, if address.is_ipv4() { 1 } else { 2 });
    page.put(0, [1]).put(8, [1]);
    // Its port's number, any controller, and an admin queue of 32.
    page.put(ENTRY, [kind, family, NVM_SUBSYSTEM, 0, kind, 0, 0xff, 0xff, 32]);
    page.text(ENTRY + 32, 32, &address.port().to_string()).put(ENTRY + 256, subsystem);
    page.text(ENTRY + 512, 256, &address.ip().to_string());
    if is_rdma {
        // A reliable connection, on any provider, through the IP connection manager.
        page.put(ENTRY + 768, [1, 1, 1]);
    }
    page
}
